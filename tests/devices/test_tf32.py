"""With TF32 allowed, a float32 call either multiplies no float32 matrices or gives a warning."""

import warnings
from functools import partial

import pytest
import torch
from pyro.infer import MCMC
from torch.utils._python_dispatch import TorchDispatchMode

from tests.devices.fit_cases import HMC, OPTIMISER, SHORT_VI, users_model
from tests.devices.inputs import SHORT_RUN, Inputs
from tests.devices.tensor_cases import every_distribution
from torch_stiefel import geometry, infer, models, nn, special, stats, transforms
from torch_stiefel._utils import precision as _precision

PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addmm_", "baddbmm_", "addbmm", "matmul", "einsum"}
CALLS = {
    "polar": lambda make: geometry.polar(make.normal(4, 2)),
    "principal angles": lambda make: geometry.principal_angles(*make.frames(2, 4, 2)),
    "from angles": lambda make: geometry.euler_to_rotation(make.normal(3)),
    "to angles": lambda make: geometry.rotation_to_euler(make.rotations(1)),
    "quaternions": lambda make: geometry.rotation_to_quaternion(make.rotations(1)),
    "cayley": lambda make: transforms.CayleyTransform(3, 2)(make.normal(3)),
    "givens inverse": lambda make: transforms.GivensTransform(3, 2).inv(make.frames(3, 2)),
    "normaliser": lambda make: special.log_langevin_normalizer(make.normal(3), 5),
    "layer": lambda make: nn.StiefelLinear(2, 4, **make.like).weight,
    "sample": lambda make: infer.sample(users_model, make.frames(3, 2), **HMC),
    "guide": lambda make: infer.AutoStiefelNormal(users_model)(make.frames(3, 2)),
    "geodesic": lambda make: MCMC(
        infer.GeodesicHMC(users_model, max_steps=1), 1, 0, disable_progbar=True
    ).run(make.frames(3, 2)),
    "vi": lambda make: models.PPCA(1).fit(make.normal(9, 3), method="vi", **SHORT_VI),
    "map": lambda make: models.PPCA(1).fit(make.normal(9, 3), method="map", **OPTIMISER),
    "langevin model": lambda make: models.LangevinModel().fit(make.frames(6, 3, 2), **SHORT_RUN),
    "mixture": lambda make: models.LangevinMixture().fit(make.frames(6, 3, 2), **SHORT_RUN),
    "estimate": lambda make: stats.fit_langevin(make.frames(9, 3, 2)),
    "summary": lambda make: stats.describe_rotations(make.rotations(9)),
    "test": lambda make: stats.rayleigh_test(make.rotations(9)),
}


class Products(TorchDispatchMode):
    in_float32 = False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.in_float32 |= func._opname in PRODUCTS and result.dtype == torch.float32
        return result


def with_tf32(call):
    """Whether the call could depend on TF32, and whether it warned of that."""
    _precision._warn_once.cache_clear()
    torch.set_float32_matmul_precision("high")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught, Products() as seen:
            call()
    finally:
        torch.set_float32_matmul_precision("highest")
        _precision._warn_once.cache_clear()
    return seen.in_float32, any("tf32" in str(warning.message) for warning in caught)


def test_a_plain_product_is_caught(device):
    x = Inputs(device, torch.float32).normal(2, 2)
    assert with_tf32(lambda: x @ x) == (True, False)


@pytest.mark.parametrize("name", CALLS)
def test_float32_products_come_with_a_warning(name, device):
    depends, warned = with_tf32(lambda: CALLS[name](Inputs(device, torch.float32)))
    assert warned or not depends


def test_distributions(device):
    make = Inputs(device, torch.float32)
    for one in every_distribution(make):
        frames = make.frames(*one.event_shape)
        assert with_tf32(lambda: one.log_prob(frames)) == (False, False), one  # noqa: B023
        depends, warned = with_tf32(one.sample)
        assert warned or not depends, one


@pytest.mark.parametrize("name", ["polar", "cayley", "layer"])
def test_float64_is_left_in_peace(name, device):
    assert with_tf32(lambda: CALLS[name](Inputs(device))) == (False, False)


@pytest.mark.parametrize("batch_size", [None, 11])
def test_a_float64_network_then_takes_no_gradient_in_float32(batch_size, device):
    make = Inputs(device)
    options = SHORT_VI | {"batch_size": batch_size, "init": {"frame": make.frames(7, 1)}}
    fit = partial(models.Eigenmodel(1).fit, make.adjacency(7), method="vi", **options)
    assert with_tf32(fit) == (False, False)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="The switch came with torch 2.9.")
def test_cuda_has_a_switch_of_its_own():
    switch = torch.backends.cuda.matmul
    before, switch.fp32_precision = switch.fp32_precision, "tf32"
    _precision._warn_once.cache_clear()
    try:
        with warnings.catch_warnings(action="error"):
            _precision._check_backend("cpu", "this is tested")
        with pytest.warns(match="tf32"):
            _precision._check_backend("cuda", "this is tested")
    finally:
        switch.fp32_precision = before
