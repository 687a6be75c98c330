import warnings

import pyro
import pytest
import torch

from tests.support.montecarlo import assert_chain_mean, assert_mean, standard_error
from torch_stiefel import ApproximationWarning, ConvergenceWarning, infer
from torch_stiefel.distributions import (
    Bingham,
    BinghamLangevin,
    MatrixBingham,
    MatrixLangevin,
    StiefelUniform,
)
from torch_stiefel.special.bingham import log_fisher_bingham_normalizer


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize(
    ("n", "quadratic", "linear"),
    [(2, 50, 50), (3, 1e4, 1e4), (6, 20, 0), (6, 0, 300), (6, 300, 2), (100, 2, 8), (100, 0, 3)],
)
def test_sphere_draws_match_the_normalisers_gradient(n, quadratic, linear):
    matrix, vector = quadratic * randn(n, n), (linear * randn(n)).requires_grad_()
    matrix = (matrix + matrix.T).requires_grad_()
    second, first = torch.autograd.grad(
        log_fisher_bingham_normalizer(matrix, vector), (matrix, vector)
    )
    draws = BinghamLangevin(matrix, matrix.new_ones(1), vector[:, None]).sample((3000,))[..., 0]
    axes = torch.linalg.eigh(second).eigenvectors[:, -6:]
    assert_mean(draws @ axes, first @ axes)
    assert_mean((draws @ axes).square(), (axes * (second @ axes)).sum(0))


@pytest.mark.parametrize("size", [0, 1e-12, 1e8, 1e17])
def test_extreme_concentrations_have_the_right_spread(size):
    matrix = size * torch.tensor([0, -1, -2, -1e-3], dtype=torch.float64).diag()
    expected = 0.5 / -matrix.diagonal()[1:] if size > 1 else torch.full((3,), 0.25)
    for distribution in (
        Bingham(matrix),
        BinghamLangevin(matrix, matrix.new_ones(1), torch.eye(4, 1).double() * 1e-9),
    ):
        assert_mean(distribution.sample((2000,))[:, 1:, 0].square() / expected, 1.0)


@pytest.mark.parametrize(
    ("n", "p", "linear"), [(4, 2, False), (3, 3, False), (4, 3, True), (2, 2, True)]
)
def test_gibbs_chains_agree_with_exact_rejection(n, p, linear):
    parameters = (
        randn(n, n) / 2,
        torch.linspace(1.5, -1, p).double(),
        randn(n, p) / 2 if linear else None,
    )
    exact = BinghamLangevin(*parameters, sampler="rejection").sample((1500,))
    chains = BinghamLangevin(*parameters, sampler="gibbs", num_sweeps=4).sample((1500,))

    def moments(frames):
        return torch.cat([frames, frames * frames.roll(1, 1), frames.square()], -1)

    assert_mean(moments(chains), moments(exact).mean(0), standard_error(moments(exact)))


def test_a_sweep_mixes_square_frames_at_high_concentration():
    # Each of the three angles is Gaussian, and so holds an energy of 1/2.
    distribution = MatrixBingham(
        500 * torch.tensor([3.0, 1, 0]).double().diag(), torch.tensor([1.0, 3, -1]).double()
    )
    frames = StiefelUniform(3, 3, dtype=torch.float64).sample((1000,))
    for _ in range(6):
        frames = distribution.gibbs_sweep(frames)
    assert_mean(distribution.log_prob(distribution.mode) - distribution.log_prob(frames), 1.5)


def test_sweeps_with_no_quadratic_term_reach_the_langevin_distribution():
    linear = 3 * randn(2, 4, 3)
    distribution = BinghamLangevin(torch.zeros(4, 4).double(), randn(3), linear)
    frames = torch.eye(4, 3).double().expand(500, 1, 4, 3)
    for _ in range(5):
        frames = distribution.gibbs_sweep(frames)
    assert_mean(frames, MatrixLangevin(linear).mean)


def test_concentrated_draws_say_they_are_approximate():
    distribution = MatrixBingham(
        200 * torch.arange(5.0).diag(), torch.tensor([2.0, 1]), num_sweeps=8
    )
    with pytest.warns(ApproximationWarning, match="Gibbs"):
        draws = distribution.sample((300,))
    assert_mean(distribution.log_prob(distribution.mode) - distribution.log_prob(draws), 7 / 2)


@pytest.mark.parametrize("eigenvalues", [(0, 0, 0, 0), (2, 2, -1, -1), (3, 1, 0, -2)])
@pytest.mark.parametrize("weights", [(1.5,), (2, 2)])
def test_two_derivatives_in_both_parameters_survive_ties(eigenvalues, weights):
    axes = StiefelUniform(4, 4, dtype=torch.float64).sample()
    matrix = axes * axes.new_tensor(eigenvalues) @ axes.T
    inputs = matrix.requires_grad_(), axes.new_tensor(weights).requires_grad_()

    def function(matrix, weights):
        return MatrixBingham(matrix, weights, validate_args=False).log_normalizer

    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True, eps=1e-4, rtol=1e-4)
    hessian = torch.autograd.functional.hessian(lambda x: function(x, inputs[1]), matrix)
    torch.testing.assert_close(torch.func.hessian(function)(*inputs), hessian)


def test_the_sampler_finds_the_posterior_of_a_weight():
    quadratic = torch.tensor([2.0, 1.0, 0.0, -1.0]).double().diag()
    frames = MatrixBingham(quadratic, quadratic.new_tensor([1.5, 1.0])).sample((20,))

    def likelihood(weight):
        return MatrixBingham(quadratic, torch.stack([weight, torch.ones_like(weight)], -1))

    def model():
        weight = pyro.sample("weight", pyro.distributions.Normal(quadratic.new_zeros(()), 2.0))
        with pyro.plate("data", len(frames)):
            pyro.sample("frames", likelihood(weight), obs=frames)

    options = {"num_warmup": 40, "num_samples": 40, "num_chains": 8, "max_steps": 3}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        posterior = infer.sample(model, **options, compile=False, seed=0, progress=False)
    grid = torch.linspace(-3, 7, 101).double()
    masses = (likelihood(grid).log_prob(frames[:, None]).sum(0) - grid.square() / 8).softmax(0)
    assert_chain_mean(posterior.samples["weight"], masses @ grid)


def test_an_unnormalised_distribution_says_so_and_refuses_to_learn():
    data = StiefelUniform(3, 2).sample((4,))

    def model():
        weights = pyro.sample("weights", pyro.distributions.Normal(torch.zeros(2), 1).to_event(1))
        with pyro.plate("data", 4):
            pyro.sample("frames", BinghamLangevin(torch.eye(3), weights, data[0]), obs=data)

    with pytest.raises(ValueError, match="not normalised"):
        pyro.infer.MCMC(pyro.infer.NUTS(model), 1, disable_progbar=True).run()
    assert "unnormalised" in repr(BinghamLangevin(torch.eye(3), torch.ones(2), data[0]))
    assert MatrixBingham(torch.eye(3), torch.ones(2)).is_normalized


def test_bad_shapes_name_their_remedy():
    with pytest.raises(ValueError, match="diag_embed"):
        Bingham(torch.ones(3))
    with pytest.raises(ValueError, match="linear must have shape"):
        BinghamLangevin(torch.eye(3), torch.ones(2), torch.ones(3, 1))
    with pytest.raises(ValueError, match="p ≤ n"):
        MatrixBingham(torch.eye(2), torch.ones(3))
