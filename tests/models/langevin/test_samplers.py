"""Every sampler of the Langevin model against quadrature, importance sampling or a closed form."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.special import i0e

from tests.support.montecarlo import Z_LIMIT, assert_chain_mean, batch_means, z_score
from tests.support.orientations import uniform_frames, vectorcardiogram
from tests.support.proposals import log_proposal_density
from torch_stiefel import ApproximationWarning
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.distributions.sampling.langevin import log_acceptance
from torch_stiefel.models import LangevinModel
from torch_stiefel.models.langevin.single.auxiliary import augmented_normalizer, rejected_proposals
from torch_stiefel.special import log_langevin_normalizer

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
EXACT = ["hmc", "gibbs", "exchange", "rejected_metropolis", "rejected_hmc"]


def fit(model, frames, method="hmc", num_chains=40, num_samples=30, num_warmup=25, **options):
    counts = {"num_chains": num_chains, "num_samples": num_samples, "num_warmup": num_warmup}
    return model.fit(frames, method=method, seed=0, progress=False, **counts, **options)


def simulate(size, n, concentration):
    kappa = torch.tensor(concentration, dtype=torch.float64)
    return MatrixLangevin(uniform_frames(n, len(kappa)) * kappa).sample((size,))


def log_normalizer_by_bessel(kappa):
    """For 3 × 2 frames, Z is the mean over u in (0, 1) of I₀(u (κ₁ + κ₂)) I₀((1 − u)(κ₁ − κ₂))."""
    nodes = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    # 1 − u = t⁴ gathers the nodes where the integrand of a large κ lives.
    slack, total, gap = nodes**4, kappa.sum(-1, True), kappa.diff().abs()
    sizes = [(1 - slack) * total, slack * gap]
    logs = sum(torch.as_tensor(i0e(x.cpu().numpy())).log() + x for x in sizes)
    return (logs + (4 * nodes**3 / 200).log()).logsumexp(-1)


@pytest.fixture(scope="module")
def heart_posterior(data_file):
    """The McFee frames, and the posterior mean and variance of κ by quadrature."""
    frames = vectorcardiogram(data_file)[2]
    grid = torch.cartesian_prod(torch.linspace(2.5, 12, 40), torch.linspace(5, 20, 40)).double()
    of_sum = log_normalizer_by_bessel(torch.linalg.svdvals(frames.sum(0) * grid.unsqueeze(-2)))
    weights = (of_sum - 98 * log_normalizer_by_bessel(grid) - grid.sum(-1) / 10).softmax(0)
    mean = weights @ grid
    variance = weights @ (grid - mean).square()
    assert [*mean.tolist(), *variance.sqrt().tolist()] == pytest.approx(
        [6.203, 11.358, 0.799, 1.347], abs=0.01
    )
    return frames, mean, variance


@pytest.mark.parametrize("method", EXACT)
def test_the_vectorcardiogram_posterior(heart_posterior, method):
    frames, mean, variance = heart_posterior
    posterior = fit(LangevinModel(), frames, method, num_samples=60 if method == "exchange" else 25)
    kappa = posterior.samples["concentration"]
    assert_chain_mean(kappa, mean)
    assert_chain_mean((kappa - mean).square(), variance)


def test_the_asymptotic_sampler_warns_and_has_its_known_bias(heart_posterior):
    frames, mean, _ = heart_posterior
    with pytest.warns(ApproximationWarning, match="asymptotic"):
        posterior = fit(LangevinModel(), frames, "asymptotic")
    kappa = posterior.samples["concentration"]
    assert z_score(batch_means(kappa), mean) > Z_LIMIT
    assert 0.9 < (kappa.mean((0, 1)) / mean).min() < 1
    assert "Approximate" in str(posterior.summary())


def features(frame, kappa, axes):
    parameter = frame * kappa.unsqueeze(-2) @ axes.mT
    return torch.cat([kappa, frame.flatten(-2), axes.flatten(-2), parameter.flatten(-2)], -1)


def by_importance(model, frames, groups=1000, each=40):
    """Posterior means of the features, and their errors, from weighted draws of the prior."""
    size, n, p = frames.shape
    if model.concentration is None:
        kappa = model.concentration_prior.sample((groups, 1, p)).double()
    else:
        kappa = model.concentration.expand(groups, 1, p)
    frame = MatrixLangevin(model.frame_prior).sample((groups, each))
    axes = torch.eye(p, dtype=torch.float64).expand(groups, each, p, p)
    if model.free_axes:
        axes = MatrixLangevin(model.axes_prior).sample((groups, each))
    exponent = (frame * kappa.unsqueeze(-2) @ axes.mT * frames.sum(0)).sum((-2, -1))
    weights = (exponent - size * log_langevin_normalizer(kappa, n)).exp().unsqueeze(-1)
    values = features(frame, kappa.expand(-1, each, -1), axes)
    mean = (weights * values).sum((0, 1)) / weights.sum()
    return mean, (weights * (values - mean)).sum(1).square().sum(0).sqrt() / weights.sum()


@pytest.mark.parametrize(
    ("method", "n", "settings"),
    [
        ("hmc", 3, {}),
        ("exchange", 3, {}),
        ("hmc", 2, {}),
        ("rejected_hmc", 4, {}),
        ("hmc", 3, {"free_axes": True}),
        ("gibbs", 3, {"free_axes": True, "concentration": [0.5, 3.0]}),
    ],
)
def test_small_samples_with_conjugate_priors(method, n, settings):
    """With three observations the priors and the Jacobian move every mean by many errors."""
    frames, settings = simulate(3, n, [3.0, 1.0]), dict(settings)
    if "concentration" not in settings:
        settings["concentration_prior"] = dist.Gamma(3.0, 1.5)
    if settings.get("free_axes"):
        settings["axes_prior"] = torch.tensor([[1.5, 0.0], [0.5, -0.5]], dtype=torch.float64)
    model = LangevinModel(frame_prior=uniform_frames(n, 2) * torch.tensor([2, 0.5]), **settings)
    samples = fit(model, frames, method, num_chains=100, num_samples=20, num_warmup=15).samples
    axes = samples.get("axes", torch.eye(2, dtype=torch.float64).expand(100, 20, 2, 2))
    drawn = features(samples["frame"], samples["concentration"], axes)
    assert_chain_mean(drawn, *by_importance(model, frames))


@pytest.mark.parametrize(("n", "p"), [(3, 1), (3, 3), (7, 5)])
def test_known_concentrations_give_a_langevin_posterior(n, p):
    kappa = torch.linspace(1, 4, p, dtype=torch.float64)
    frames = simulate(4, n, kappa.tolist())
    posterior = fit(LangevinModel(concentration=kappa), frames, num_warmup=5, num_samples=15)
    assert_chain_mean(posterior.samples["frame"], MatrixLangevin(frames.sum(0) * kappa).mean)


def test_the_augmented_density_is_that_of_the_rejection_sampler():
    kappa = torch.tensor([[2.0, 6.0, 0.5], [40.0, 30.0, 3.0]], dtype=torch.float64)
    order, base = torch.tensor([1, 0, 2]), torch.eye(4, 3, dtype=torch.float64)
    pyro.set_rng_seed(1)
    normalizer = augmented_normalizer(kappa, 4, 30, order)
    pyro.set_rng_seed(1)
    rejected, owners = rejected_proposals(kappa[:, order], 4, 30)

    def plain(kappa):
        kappa = kappa[:, order]
        # An accepted X has density exp(κ · diag X) / D, so at X = base this gives −log D.
        accepted = log_proposal_density(base, base, kappa) - kappa.sum(-1)
        refused = log_proposal_density(rejected, base, kappa[owners])
        refused = refused + (-log_acceptance(rejected, base, kappa[owners]).exp()).log1p()
        return -(30 * accepted).index_add(0, owners, refused)

    moved = (1.2 * kappa).requires_grad_()
    torch.testing.assert_close(normalizer(moved), plain(moved))
    assert torch.autograd.gradcheck(normalizer, moved)


def test_many_observations_and_a_large_concentration():
    truth = torch.tensor([500.0, 80.0], dtype=torch.float64)
    frames = simulate(100_000, 3, truth.tolist())
    posterior = fit(LangevinModel(), frames, num_chains=8, num_warmup=100)
    kappa = posterior.pooled()["concentration"]
    assert ((kappa.mean(0) - truth).abs() < Z_LIMIT * kappa.std(0)).all()
    assert (kappa.std(0) < 0.006 * truth).all()


def test_frames_too_wide_for_the_exact_normaliser():
    model = LangevinModel(concentration_prior=dist.Gamma(20.0, 5.0))
    frames = simulate(6, 60, [4.0] * 17)
    options = {"num_chains": 4, "num_warmup": 2, "num_samples": 3}
    with pytest.warns(ApproximationWarning, match='method="exchange" is exact'):
        fit(model, frames, **options)
    exact = fit(model, frames, "rejected_hmc", **options)
    assert exact.info["notes"] == []
    assert exact.stats["acceptance"].mean() > 0.3
    tight = uniform_frames(20, 17) + 1e-3 * torch.randn(30, 20, 17, dtype=torch.float64)
    with pytest.raises(ValueError, match="would not finish"):
        fit(LangevinModel(), tight, "rejected_hmc", **options)
    exchanged = fit(LangevinModel(concentration_prior="weak"), tight, "exchange", **options)
    assert exchanged.samples["concentration"].min() > 1e4
