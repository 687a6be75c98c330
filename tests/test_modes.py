"""Fits do not depend on the caller's modes or threads, and leave those modes as they were."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from tests.released import cases
from torch_stiefel import infer, models
from torch_stiefel.distributions import StiefelUniform

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUIET = {"seed": 0, "progress": False}
SHORT = {"num_warmup": 20, "num_samples": 10, "num_chains": 2, **QUIET}
MODES = {
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "autocast": lambda: torch.autocast(torch.get_default_device().type, torch.bfloat16),
}


def own_fit():
    """All its tensors are made in the caller's mode, and one reaches the model by closure."""
    inputs, outputs = cases.wave(8, 4).float(), cases.wave(8, 2).float()

    def model(outputs):
        frame = pyro.sample("frame", StiefelUniform(4, 2))
        pyro.sample("outputs", dist.Normal(inputs @ frame, 0.5).to_event(2), obs=outputs)

    return infer.sample(model, outputs, **SHORT)


FITS = {
    "own": own_fit,
    "map": lambda: models.Eigenmodel(2).fit(cases.karate_club(), method="map", **QUIET),
    "vi": lambda: models.PPCA(2).fit(cases.table().float(), method="vi", max_steps=30, **QUIET),
    "langevin": lambda: models.LangevinModel().fit(cases.frames().float(), **SHORT),
}


@pytest.mark.parametrize("name", FITS)
def test_fits_ignore_the_callers_modes(name):
    expected = FITS[name]().samples
    for mode in MODES.values():
        with mode():
            found = FITS[name]().samples
        assert_close(found, expected)
    if name == "map":
        assert expected["eigenvalues"].flatten().tolist() == pytest.approx([32.8, 25.0], abs=0.1)


def test_fits_in_two_threads_take_turns():
    expected = own_fit().samples
    device = partial(torch.set_default_device, torch.get_default_device())
    with ThreadPoolExecutor(2, initializer=device) as pool:
        for posterior in [pool.submit(own_fit) for _ in range(2)]:
            assert_close(posterior.result().samples, expected)


def test_torchs_validation_stays_off():
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        own_fit()
        assert torch.distributions.Normal(0.0, -1.0).scale == -1  # Validation would refuse it.
    finally:
        torch.distributions.Distribution.set_default_validate_args(True)
