"""What every distribution must do: the Pyro contract, and a sampler and a density that agree."""

import copy
import math
import pickle

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch.fx.experimental.proxy_tensor import make_fx

from tests.support.montecarlo import assert_mean, standard_error
from torch_stiefel.distributions import (
    Bingham,
    BinghamLangevin,
    CayleyNormal,
    MatrixAngularGaussian,
    MatrixBingham,
    MatrixFisher,
    MatrixLangevin,
    StiefelUniform,
)
from torch_stiefel.geometry import polar
from torch_stiefel.geometry.frames import identity_like, manifold_dimension, orthonormality_residual

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ApproximationWarning")


def langevin(x, p, **options):
    return MatrixLangevin(x[..., :p], **options)


def fisher(x, p, **options):
    return MatrixFisher(x, **options)


def bingham(x, p, **options):
    return Bingham(x, **options)


def matrix_bingham(x, p, **options):
    return MatrixBingham(x / 3, x[..., 0, :p], **options)


def bingham_langevin(x, p, **options):
    return BinghamLangevin(x / 4, x[..., 0, :p], x.mT[..., :p] / 3, **options)


def angular_gaussian(x, p, **options):
    return MatrixAngularGaussian(x @ x.mT + identity_like(x, x.shape[-1]), p, **options)


def cayley_diagonal(x, p, **options):
    return CayleyNormal(polar(x[..., :p]), 0.3 + 0.2 * x[..., 0, :1].sigmoid(), **options)


def cayley_low_rank(x, p, **options):
    factor = 0.2 * x.flatten(-2)[..., : manifold_dimension(x.shape[-1], p), None].tanh()
    return CayleyNormal(polar(x[..., :p]), 0.35, factor=factor, **options)


def cayley_rotation(x, p, **options):
    return CayleyNormal(torch.linalg.matrix_exp(x - x.mT), 0.4, special=True, **options)


# Each builder makes a distribution of n × p frames from a square matrix x.
CASES = [
    *((langevin, n, p) for n, p in [(1, 1), (2, 1), (5, 1), (2, 2), (3, 2), (3, 3), (4, 2)]),
    *((fisher, n, n) for n in (2, 3, 4)),
    *((bingham, n, 1) for n in (2, 4)),
    *((matrix_bingham, n, p) for n, p in [(3, 1), (4, 2), (3, 3)]),
    *((bingham_langevin, n, p) for n, p in [(4, 1), (3, 2), (2, 2)]),
    *((angular_gaussian, n, p) for n, p in [(3, 1), (4, 2)]),
    (cayley_diagonal, 3, 1),
    (cayley_diagonal, 2, 2),
    (cayley_low_rank, 3, 2),
    (cayley_rotation, 3, 3),
]


class Case:
    def __init__(self, build, n, p):
        self.build, self.n, self.p = build, n, p

    def matrix(self, *batch, dtype=torch.float64):
        return torch.randn(*batch, self.n, self.n, dtype=dtype)

    def distribution(self, x=None, **options):
        return self.build(self.matrix() if x is None else x, self.p, **options)


@pytest.fixture(params=CASES, ids=lambda case: f"{case[0].__name__}-{case[1]}x{case[2]}")
def case(request):
    return Case(*request.param)


def is_normalized(distribution):
    return getattr(distribution, "is_normalized", True)


def moments(frames):
    entries = frames.flatten(-2)
    products = entries.unsqueeze(-1) * entries.unsqueeze(-2)
    return torch.cat([entries, products.flatten(-2)], -1)


def uniform_like(distribution):
    return StiefelUniform(
        distribution.n, distribution.p, special=distribution.support.special, dtype=torch.float64
    )


def test_draws_follow_the_density(case):
    distribution = case.distribution(case.matrix(2))
    uniform = uniform_like(distribution).sample((12000, 1))
    weights = distribution.log_prob(uniform).exp()
    if is_normalized(distribution):
        assert_mean(weights, 1.0)
    weights = (weights / weights.mean(0)).unsqueeze(-1)
    expected = (weights * moments(uniform)).mean(0)
    error = standard_error(weights * (moments(uniform) - expected))
    assert_mean(moments(distribution.sample((4000,))), expected, error)


def test_mean_mode_and_entropy_where_defined(case):
    distribution = case.distribution(case.matrix(2)).expand((1, 2))
    draws = distribution.sample((2000,))
    assert distribution.support.check(draws).all()
    if isinstance(
        distribution, MatrixLangevin | MatrixFisher | MatrixBingham | MatrixAngularGaussian
    ):
        assert distribution.mean.shape == distribution.shape()
        assert_mean(draws, distribution.mean)
    if isinstance(distribution, MatrixLangevin | MatrixFisher | MatrixBingham):
        assert distribution.mode.shape == distribution.shape()
        assert (
            distribution.log_prob(distribution.mode) >= distribution.log_prob(draws) - 1e-12
        ).all()
        assert_mean(-distribution.log_prob(draws), distribution.entropy())


@given(
    case=st.sampled_from(CASES),
    batch=st.lists(st.integers(1, 3), max_size=2),
    sample_shape=st.lists(st.integers(0, 2), max_size=2),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_shapes_and_dtypes(case, batch, sample_shape, dtype):
    case = Case(*case)
    distribution = case.distribution(case.matrix(*batch, dtype=dtype))
    draws = distribution.sample(sample_shape)
    assert (draws.shape, draws.dtype) == ((*sample_shape, *batch, case.n, case.p), dtype)
    density = distribution.log_prob(draws)
    assert (density.shape, density.dtype) == ((*sample_shape, *batch), dtype)
    assert density.isfinite().all()
    assert (orthonormality_residual(draws) < 50 * torch.finfo(dtype).eps).all()


def test_expand_to_event_and_pickling(case):
    x = case.matrix(3, 1)
    distribution = case.distribution(x)
    wide = distribution.expand((2, 3, 4))
    assert type(wide) is type(distribution)
    assert distribution.batch_shape == (3, 1)
    draws = wide.sample()
    assert draws.shape == (2, 3, 4, case.n, case.p)
    density = wide.log_prob(draws)
    for row in range(3):
        torch.testing.assert_close(
            density[:, row], case.distribution(x[row, 0]).log_prob(draws[:, row])
        )
    assert wide.log_prob(draws[0, 0, 0]).shape == (2, 3, 4)
    torch.testing.assert_close(wide.to_event(1).log_prob(draws), density.sum(-1))
    for twin in (pickle.loads(pickle.dumps(wide)), copy.deepcopy(wide)):
        torch.testing.assert_close(twin.log_prob(draws), density)


def test_works_as_a_prior_in_a_plate(case):
    distribution = case.distribution()

    def model():
        with pyro.plate("groups", 2):
            return pyro.sample("frame", distribution)

    trace = poutine.trace(model).get_trace()
    assert trace.nodes["frame"]["value"].shape == (2, case.n, case.p)
    start, potential, *_ = initialize_model(model)
    gradient, energy = potential_grad(potential, start)
    assert energy.isfinite()
    assert gradient["frame"].isfinite().all()


def test_gradient_in_the_parameters_is_right_or_refused(case):
    x = case.matrix()
    data = case.distribution(x).sample((3,))

    def likelihood(x):
        return case.distribution(x, validate_args=False).log_prob(data).sum()

    batch = torch.stack([x, 1.01 * x]).requires_grad_()
    if not is_normalized(case.distribution(x)):
        for function in (likelihood, torch.vmap(likelihood)):
            with pytest.raises(ValueError, match="not normalised"):
                function(batch if function is not likelihood else batch[0])
        return
    assert torch.autograd.gradcheck(likelihood, x.requires_grad_(), fast_mode=True)
    looped = torch.stack([likelihood(row) for row in batch])
    mapped = torch.vmap(likelihood)(batch)
    torch.testing.assert_close(mapped, looped)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), batch) for y in (mapped, looped)))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_parameters_that_are_not_finite(case, bad):
    x = case.matrix(2)
    value = case.distribution(x[1]).sample()
    x[0] = bad
    distribution = case.distribution(x, validate_args=False)
    density = distribution.log_prob(value)
    assert not density[0].isfinite()
    assert density[1].isfinite()
    with pytest.raises(ValueError):
        case.distribution(x).sample()


def test_validation_accepts_rounded_data_and_reports_the_residual(case):
    distribution = case.distribution()
    draws = distribution.sample((5,))
    for rough in (draws.round(decimals=6), draws.float().double()):
        torch.testing.assert_close(
            distribution.log_prob(rough), distribution.log_prob(draws), rtol=0, atol=1e-3
        )
    with pytest.raises(ValueError, match="residual.*0.002.*polar"):
        distribution.log_prob(1.001 * draws)


@pytest.mark.parametrize(
    ("build", "n", "p"),
    [
        (langevin, 4, 2),
        (fisher, 3, 3),
        (matrix_bingham, 4, 2),
        (angular_gaussian, 3, 2),
        (cayley_low_rank, 3, 2),
    ],
)
def test_the_gradient_traces_without_reading_a_value(build, n, p):
    case = Case(build, n, p)

    def gradient(x, value):
        x = x.detach().requires_grad_()
        density = torch.vmap(
            lambda row: case.distribution(row, validate_args=False).log_prob(value)
        )(x)
        return torch.autograd.grad(density.sum(), x)[0]

    value, other = case.distribution().sample(), 30 * case.matrix(2)
    traced = make_fx(gradient, tracing_mode="fake")(case.matrix(2), value)
    torch.testing.assert_close(traced(other, value), gradient(other, value))


def test_nothing_is_made_on_the_default_device(case):
    x = case.matrix(2)
    with torch.device("meta"):
        distribution = case.distribution(x)
        draws = distribution.sample((3,))
        if hasattr(distribution, "gibbs_sweep"):
            draws = distribution.gibbs_sweep(draws)
        density = distribution.log_prob(draws)
    assert density.device == x.device
    assert density.isfinite().all()
