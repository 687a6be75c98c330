import math

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from scipy import stats
from torch.distributions import kl_divergence

from tests.support.montecarlo import assert_mean
from tests.support.proposals import log_proposal_density
from torch_stiefel import ApproximationWarning
from torch_stiefel.distributions import Bingham, MatrixFisher, MatrixLangevin, StiefelUniform
from torch_stiefel.distributions.sampling import half_angle
from torch_stiefel.distributions.sampling import langevin as hoff
from torch_stiefel.geometry import log_volume, polar, rotation_to_quaternion
from torch_stiefel.geometry.frames import orthonormality_residual
from torch_stiefel.special import log_fisher_normalizer, log_langevin_normalizer

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ApproximationWarning")


def frame(n, p, special=False):
    return StiefelUniform(n, p, special=special, dtype=torch.float64).sample()


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(("n", "kappa"), [(2, 0.5), (2, 5e3), (3, 20.0), (4, 20.0), (30, 5e3)])
def test_one_column_agrees_with_scipy(n, kappa):
    mode = frame(n, 1)
    distribution, peer = (
        MatrixLangevin(kappa * mode),
        stats.vonmises_fisher(mode[:, 0].cpu().numpy(), kappa),
    )
    draws = distribution.sample((3000,))
    points = draws[..., 0].cpu().numpy()
    torch.testing.assert_close(
        distribution.log_prob(draws) - log_volume(n, 1), tensor(peer.logpdf(points))
    )
    assert distribution.entropy().item() + log_volume(n, 1) == pytest.approx(
        peer.entropy(), abs=1e-8
    )
    theirs = peer.rvs(3000, random_state=0)
    for axis in (peer.mu, frame(n, 1)[:, 0].cpu().numpy()):
        assert stats.ks_2samp(points @ axis, theirs @ axis).pvalue > 1e-5


def test_is_finite_where_scipy_overflows():
    mode = frame(512, 1)
    density = MatrixLangevin(mode).log_prob(mode) - log_volume(512, 1)
    assert density.item() == pytest.approx(868.9671, abs=5e-5)


def test_float32_keeps_the_density_at_high_concentration():
    mode = torch.eye(4, 2)
    single, double = (MatrixLangevin(1e7 * x).log_prob(x) for x in (mode, mode.double()))
    torch.testing.assert_close(single, double.float())


@pytest.mark.parametrize("kappa", [0, 1e-12, 1e17])
@pytest.mark.parametrize(
    ("distribution", "n", "p"),
    [
        *((MatrixLangevin, n, p) for n, p in [(2, 1), (3, 1), (9, 1), (3, 2), (5, 3), (3, 3)]),
        *((MatrixLangevin, n, 5) for n in (5, 6, 7, 12)),
        *((MatrixFisher, n, n) for n in (2, 3, 5)),
    ],
)
def test_extreme_concentrations_have_the_right_spread(distribution, n, p, kappa):
    base = frame(n, p, special=distribution is MatrixFisher)
    draws = distribution(kappa * base).sample((800,))
    assert orthonormality_residual(draws).max() < 1e-14
    if kappa < 1:
        assert_mean(torch.cat([draws, draws.square() - 1 / n], -1), 0.0)
    else:
        assert_mean(kappa * (draws - base).square().sum((1, 2)), n * p - p * (p + 1) / 2)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e30])
def test_drawing_refuses_a_parameter_that_has_diverged(bad):
    with pytest.raises(ValueError, match="Cannot draw"):
        MatrixLangevin(torch.full((4, 2), bad), validate_args=False).sample()


def test_between_the_envelopes_draws_say_that_they_are_approximate():
    base = frame(10, 10)
    distribution = MatrixLangevin(tensor([4.5, 0.5, 100])[:, None, None] * base, num_sweeps=8)
    with pytest.warns(ApproximationWarning, match="approximate"):
        draws = distribution.sample((200,))
    assert_mean((base * draws).sum((-2, -1)), (base * distribution.mean).sum((-2, -1)))
    with pytest.raises(ValueError, match="gibbs"):
        MatrixLangevin(20 * frame(40, 40), sampler="rejection").sample()


CONCENTRATED = [
    (4, (20, 9, 4, 0.5), False),
    (5, (30, 12, 9, 6), False),
    (6, (30, 20, 9, 6), False),
    (7, (30, 30, 20, 9, 0), False),
    (20, (60, 50, 30, 30, 30), False),
    (4, (50, 50, 50, 50), True),
    (4, (40, 40, 40, -40), True),
    (5, (30, 12, 12, 12, -11), True),
]


@pytest.mark.parametrize(("n", "kappa", "special"), CONCENTRATED)
def test_concentrated_draws_are_exact(n, kappa, special):
    p, kind = len(kappa), MatrixFisher if special else MatrixLangevin
    base, axes = frame(n, n, special), frame(p, p, special)
    diagonal = (torch.eye(n, p) * tensor(kappa)).requires_grad_()
    distribution = kind(base @ diagonal.detach() @ axes * tensor([1, 3])[:, None, None])
    draws = distribution.sample((2500,))
    assert distribution.support.check(draws).all()
    turned, mean = base.T @ draws[:, 0] @ axes.T, kind(diagonal).mean
    assert_mean(turned, mean.detach())
    # The mean's derivative along any direction is a covariance.
    direction = torch.randn(n, p).double()
    (covariance,) = torch.autograd.grad(mean, diagonal, direction)
    centred = turned - mean.detach()
    assert_mean(centred * (centred * direction).sum((1, 2), keepdim=True), covariance)
    assert_mean(-distribution.log_prob(draws), distribution.entropy())


@pytest.mark.parametrize(("n", "kappa", "special"), [*CONCENTRATED, (5, (1, 0), False)])
def test_the_half_angle_envelope_lies_above_the_density_and_has_its_stated_mass(n, kappa, special):
    kappa = tensor([kappa])
    envelope = half_angle.envelope_of(kappa, n, special)
    acceptance = envelope.propose(torch.zeros(4000, dtype=torch.long))[1].exp()
    exact = log_fisher_normalizer(kappa) if special else log_langevin_normalizer(kappa, n)
    assert acceptance.max() <= 1
    assert_mean(acceptance, (exact - kappa.sum() - envelope.log_mass).exp())


@pytest.mark.parametrize("m", [2, 3, 4, 40, 5000])
def test_the_slope_of_the_tall_envelope_bounds_every_point_of_a_fine_grid(m):
    envelope = half_angle.TallEnvelope(tensor([[0, 0.3, 2, 30, 1e3, 1e6, 1e12]]), m + 7)
    alpha, tilt, stiffness = envelope.alpha, envelope.tilt, envelope.stiffness
    y = torch.logspace(-4, 1.7, 20000, dtype=torch.float64)[:, None]
    x, rest = -(-y).expm1(), (-y).exp()
    phi = -(m / 2 - 0.25) * y - alpha * (tilt * x + ((1 + tilt * rest) / (1 + tilt)).log())
    phi -= m / 2 * ((2 * alpha + stiffness * rest) / (2 * alpha + stiffness)).log()
    slack = envelope.slope - (phi / x).amax(0)
    assert slack.min() > 0 and slack.max() < 0.2


def test_draws_of_an_expanded_batch_land_in_their_own_rows():
    modes = StiefelUniform(4, 2, dtype=torch.float64).sample((3, 1, 2))
    draws = MatrixLangevin(1e10 * modes).expand((2, 3, 4, 2)).sample((5,))
    torch.testing.assert_close(draws, modes.expand_as(draws), rtol=0, atol=1e-3)
    assert len(draws[..., 0, 0].unique()) == draws[..., 0, 0].numel()


@pytest.mark.parametrize(("kappa", "sampler"), [((9, 7, 3, -1), "auto"), ((9, 9, 9, -9), "gibbs")])
def test_rotations_match_the_mean_with_a_negative_determinant(kappa, sampler):
    n = len(kappa)
    base = frame(n, n, special=True)
    distribution = MatrixFisher(base * tensor(kappa), sampler=sampler)
    draws = distribution.sample((1000,))
    assert distribution.support.check(draws).all()
    assert_mean(base.T @ draws, base.T @ distribution.mean)
    assert_mean(-distribution.log_prob(draws), distribution.entropy())
    torch.testing.assert_close(distribution.concentration, tensor(kappa))


@pytest.mark.parametrize(
    ("distribution", "n", "p"),
    [(MatrixLangevin, 5, 2), (MatrixLangevin, 3, 3), (MatrixFisher, 3, 3)],
)
def test_gibbs_sweeps_reach_the_distribution_from_one_frame(distribution, n, p):
    target = distribution(torch.randn(n, p).double())
    frames = frame(n, p, special=distribution is MatrixFisher).expand(3000, n, p)
    for _ in range(8):
        frames = target.gibbs_sweep(frames)
    assert_mean(frames, target.mean)


def test_hoffs_proposal_has_the_density_and_acceptance_it_states():
    base, kappa = frame(4, 3), tensor([3, 4, 2])
    proposals = hoff.propose(base.expand(20000, 4, 3), kappa)
    acceptance = hoff.log_acceptance(proposals, base, kappa).exp()
    rate = (log_langevin_normalizer(kappa, 4) - hoff.log_proposal_bound(kappa, 4)).exp()
    assert acceptance.max() <= 1
    assert_mean(acceptance, rate)
    assert 0.7 < hoff.expected_acceptance(kappa, 4) / rate < 1.4
    uniform = StiefelUniform(4, 3, dtype=torch.float64).sample((20000,))
    assert_mean(log_proposal_density(uniform, base, kappa).exp(), 1.0)


@pytest.mark.parametrize(("distribution", "n", "p"), [(MatrixLangevin, 4, 2), (MatrixFisher, 3, 3)])
def test_kl_matches_monte_carlo(distribution, n, p):
    first, second = (
        distribution(torch.randn(2, n, p).double()),
        distribution(torch.randn(n, p).double()),
    )
    uniform = StiefelUniform(n, p, special=distribution is MatrixFisher, dtype=torch.float64)
    for q, r in [(first, second), (first, uniform), (uniform, second)]:
        draws = q.sample((5000,))
        assert_mean(q.log_prob(draws) - r.log_prob(draws), kl_divergence(q, r))


def test_kl_refuses_different_supports():
    with pytest.raises(ValueError, match="one support"):
        kl_divergence(MatrixLangevin(torch.eye(3)), MatrixFisher(torch.eye(3)))


@pytest.mark.parametrize(("distribution", "n", "p"), [(MatrixLangevin, 4, 2), (MatrixFisher, 3, 3)])
def test_summaries_are_differentiable_at_equal_concentrations(distribution, n, p):
    other = distribution(torch.randn(n, p).double())

    def summaries(parameter):
        return (
            distribution(parameter).mean,
            distribution(parameter).mode,
            kl_divergence(distribution(parameter), other),
        )

    parameter = (5 * frame(n, p, special=n == p)).requires_grad_()
    assert torch.autograd.gradcheck(summaries, parameter, fast_mode=True)


def test_from_concentration_is_the_same_distribution():
    base, kappa = frame(3, 3, special=True), tensor([[1, -6, 2], [0, 0, 3]])
    for distribution in (MatrixLangevin, MatrixFisher):
        direct, factored = (
            distribution(base * kappa[:, None]),
            distribution.from_concentration(base, kappa),
        )
        draws = direct.sample((4,))
        torch.testing.assert_close(factored.log_prob(draws), direct.log_prob(draws))
    with pytest.raises(ValueError, match="base is not in the support"):
        MatrixLangevin.from_concentration(2 * base, kappa)
    with pytest.raises(ValueError, match="each column"):
        MatrixLangevin.from_concentration(base, kappa[:, :2])


def test_pyro_learns_a_concentration_of_500():
    base = frame(3, 2)
    data = MatrixLangevin(500 * base).sample((2000,))

    def model():
        kappa = pyro.sample("kappa", pyro.distributions.LogNormal(tensor([5.0]), 10.0).to_event(1))
        with pyro.plate("data", len(data)):
            pyro.sample("frames", MatrixLangevin.from_concentration(base, kappa), obs=data)

    guide = AutoDelta(model, pyro.infer.autoguide.init_to_value(values={"kappa": tensor([200.0])}))
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1, "betas": (0.5, 0.999)}), Trace_ELBO())
    for _ in range(50):
        svi.step()
    # The standard error of log κ is √(2 / (3 · 2000)).
    assert math.log(guide()["kappa"].item() / 500) == pytest.approx(0, abs=4.5 * 0.0183)


def test_prentices_conversion_keeps_the_density():
    fisher = MatrixFisher(3 * torch.randn(2, 3, 3).double())
    rotations = fisher.sample((6,))
    quaternions = rotation_to_quaternion(rotations).unsqueeze(-1)
    torch.testing.assert_close(
        fisher.to_bingham().log_prob(quaternions), fisher.log_prob(rotations)
    )
    first = fisher.to_bingham(scalar_first=True)
    torch.testing.assert_close(first.log_prob(quaternions.roll(1, -2)), fisher.log_prob(rotations))
    torch.testing.assert_close(
        MatrixFisher.from_bingham(first, scalar_first=True).parameter, fisher.parameter
    )
    bingham = Bingham(torch.randn(4, 4).double())
    torch.testing.assert_close(
        MatrixFisher.from_bingham(bingham).log_prob(rotations), bingham.log_prob(quaternions)
    )
    with pytest.raises(ValueError, match="SO\\(3\\)"):
        MatrixFisher(torch.eye(4)).to_bingham()


def test_mode_on_rotations_is_no_reflection():
    parameter = torch.diag(tensor([3, 2, -1]))
    torch.testing.assert_close(MatrixFisher(parameter).mode, torch.eye(3).double())
    torch.testing.assert_close(MatrixLangevin(parameter).mode, polar(parameter))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_mean_needs_no_recording_of_gradients(mode):
    for parameter in (200 * frame(6, 3), frame(3, 2)):
        with mode():
            quiet = MatrixLangevin(parameter).mean
        parameter.requires_grad_()
        (expected,) = torch.autograd.grad(MatrixLangevin(parameter).log_normalizer, parameter)
        torch.testing.assert_close(quiet, expected)
