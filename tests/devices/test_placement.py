"""Every public name keeps to the device and dtype of its inputs."""

import importlib
import re

import pytest
import torch

import tests.devices.fit_cases
import tests.devices.tensor_cases  # noqa: F401
import torch_stiefel
from tests.devices.inputs import CASES, Inputs, tensors_in
from tests.devices.simulator import DEVICE, Simulator

# The runs are far too short to converge.
pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_stiefel.ConvergenceWarning",
    "ignore::torch_stiefel.ApproximationWarning",
    "error::torch_stiefel.PerformanceWarning",
)
SHAPES_SUFFICE = [name for name, case in CASES.items() if not case.needs_values]


def placements(result):
    return {(x.device.type, x.dtype if x.is_floating_point() else None) for x in tensors_in(result)}


def test_every_public_name_has_a_case():
    parts = [name for name in torch_stiefel.__all__ if name.islower()]
    public = {
        name for part in parts for name in importlib.import_module(f"torch_stiefel.{part}").__all__
    }
    assert public == {name for case in CASES.values() for name in case.names}


# geoopt's parameters are a tensor subclass of their own, so only the meta device holds them.
@pytest.mark.parametrize("name", [name for name in CASES if name != "riemannian_layer"])
def test_no_stray_tensor_no_looped_factorisation_and_no_racing_sum(name):
    with Simulator(torch.float64).running() as simulator:
        found = placements(CASES[name].run(Inputs(DEVICE)))
    strays = set(simulator.strays)
    if "eigenmodel" in name or name in ("bilinear_model", "own_outcome"):
        # They take surrogate gradients in float32 on purpose, and round to it for a checksum.
        meant = re.compile(r"networks/(likelihood|outcomes|network|new_)|infer/speed/|dispatch")
        strays -= {x for x in strays if x.kind == "torch.float32" and meant.search(x.place)}
    assert not sorted({*strays, *simulator.loops, *simulator.races})
    assert found and found <= {(DEVICE.type, torch.float64), (DEVICE.type, None)}


@pytest.mark.parametrize("name", SHAPES_SUFFICE)
def test_meta_tensors_give_the_shapes_and_dtypes_of_real_ones(name):
    if name == "priors" and torch.__version__ < "2.9":
        pytest.skip("This torch cannot draw gamma variates on the meta device.")
    real, meta = (
        tensors_in(CASES[name].run(Inputs(device, torch.float32))) for device in ("cpu", "meta")
    )
    assert [(x.shape, x.dtype) for x in meta] == [(x.shape, x.dtype) for x in real]
    assert placements(meta) <= {("meta", torch.float32), ("meta", None)}
