"""The variational engine: its accuracy, when it stops, and what it refuses."""

import math

import networkx
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, TensorDataset

from tests.support.langevin_factor import langevin_factor, log_evidence
from tests.support.montecarlo import Z_LIMIT, assert_mean
from tests.support.row_models import FlatPPCA, NoisyFrames, noisy_frames, regression, spiked_rows
from torch_stiefel import ApproximationWarning, ConvergenceWarning
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.geometry import polar
from torch_stiefel.infer.optim.starts import WarmStart
from torch_stiefel.infer.optim.variational.fit import approximate
from torch_stiefel.models import Eigenmodel

QUIET = {"seed": 0, "progress": False}
VI = {"method": "vi", "num_starts": 0, **QUIET}

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")


def assert_near_evidence(info, evidence, gap):
    margin = Z_LIMIT * info["elbo_error"]
    assert evidence - gap - margin < info["elbo"] < evidence + margin


@pytest.mark.parametrize("start", ["random", "opposite"])
def test_it_stops_by_itself_within_005_nats(start):
    identity = torch.eye(10, 3, dtype=torch.float64)
    parameter = -identity * identity.new_tensor([200, 100, 50])
    init = {"frame": identity} if start == "opposite" else {}
    info = approximate(
        langevin_factor, parameter, init=init, num_starts=1, num_particles=16, **QUIET
    ).info
    assert info["converged"] and info["num_steps"] < 500
    assert_near_evidence(info, log_evidence(parameter), 0.05)


def test_a_large_frame_with_a_very_tight_posterior_in_float32():
    mode, concentration = StiefelUniform(10_000, 10).sample(), torch.logspace(9, 8, 10)
    start = polar(mode + 3e-4 * torch.randn_like(mode))  # 3 to 10 standard deviations off.
    posterior = NoisyFrames().fit(
        (mode * concentration)[None], init={"frame": start}, num_samples=8, tolerance=0.3, **VI
    )
    # Away from the frame's own span, an entry of column j has variance 1/κⱼ.
    variances = (posterior.samples["frame"][0] - mode).square().mean((0, 1))
    torch.testing.assert_close(variances * concentration, torch.ones(10), atol=0.03, rtol=0)


def test_a_weak_column_keeps_its_place_from_ten_random_starts():
    parameter = StiefelUniform(30, 3, dtype=torch.float64).sample() * torch.tensor([2000, 1000, 40])

    def ten_fits():
        with pyro.plate("starts", 10):
            langevin_factor(parameter)

    # The gaps add up, so none of the ten is above the total.
    info = approximate(ten_fits, num_starts=1, num_samples=1, num_particles=4, **QUIET).info
    assert_near_evidence(info, 10 * log_evidence(parameter), 0.5)


def test_a_weak_component_keeps_its_scale():
    noise, strengths = torch.randn(60, 60), torch.tensor([200.0, 60.0, 22.0])
    frame = StiefelUniform(60, 3).sample()
    matrix = frame * strengths @ frame.T + (noise + noise.T) / 2**0.5

    def model():
        frame = pyro.sample("frame", StiefelUniform(60, 3))
        scales = pyro.sample("scales", dist.HalfNormal(200.0).expand([3]).to_event(1))
        pyro.factor("matrix", -(matrix - frame * scales @ frame.T).square().sum() / 4)

    posterior = approximate(model, num_starts=2, tolerance=0.3, align=True, keep="scales", **QUIET)
    # The noise moves each by √2, and a collapsed one would be near 1.
    assert (posterior.samples["scales"][0].mean(0) - strengths).abs().max() < Z_LIMIT * 2**0.5
    first, second = posterior.info["start_elbos"]
    assert abs(first - second) < 10  # A collapse costs over 100 nats.


def test_a_column_that_the_data_do_not_hold_lets_the_fit_settle():
    club = networkx.to_numpy_array(networkx.karate_club_graph(), weight=None)
    with pytest.warns(ConvergenceWarning, match="stayed dead"):
        posterior = Eigenmodel(2, node_effects=True).fit(club, max_steps=1000, **VI)
    assert posterior.info["converged"]
    assert (
        posterior.samples["frame"][0].var(0).sum(0).max() > 0.7
    )  # It is 1 for the uniform distribution.


def test_the_best_elbo_wins_over_the_highest_peak():
    means, stds = torch.tensor([-4.0, 4.0]), torch.tensor([0.02, 1.0])
    distribution = dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.1, 0.9])), dist.Normal(means, stds)
    )

    def model():
        pyro.factor(
            "modes", distribution.log_prob(pyro.sample("x", dist.Normal(0.0, 1.0).mask(False)))
        )

    posterior = approximate(model, init={"x": means[[0, 1, 0]]}, num_starts=3, **QUIET)
    assert_mean(posterior.samples["x"][0], 4)
    expected = [math.log(share) for share in (0.1, 0.9, 0.1)]
    assert posterior.info["start_elbos"] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(("rank", "linear_response"), [(0, False), (1, False), (0, True)])
def test_a_gaussian_posterior_gets_its_conditional_or_its_marginal_spread(rank, linear_response):
    stds, mean = torch.tensor([1e-4, 1, 1e4]).double(), torch.tensor([1e-3, -20, 1e5]).double()
    correlation = 0.2 * torch.eye(3).double() + 0.8
    root = stds[:, None] * torch.linalg.cholesky(correlation)
    distribution = dist.MultivariateNormal(mean, scale_tril=root)
    options = {"guide_rank": rank, "linear_response": linear_response, "num_starts": 1, **QUIET}
    posterior = approximate(
        lambda: pyro.sample("x", distribution), num_particles=8, tolerance=0.05, **options
    )
    white = (posterior.samples["x"][0] - mean) / stds
    conditional = 1 / correlation.inverse().diagonal()
    assert_mean(white, 0)
    expected = correlation if rank or linear_response else conditional.diag()
    assert_mean(white[:, :, None] * white[:, None], expected)
    gap = 0 if rank else (correlation.logdet() - conditional.log().sum()).item() / 2
    assert_near_evidence(posterior.info, -gap, 0.01)


def test_a_scale_tied_to_many_effects_gets_its_exact_spread_and_carries_them_along():
    data = 1.5 * torch.randn(300, dtype=torch.float64)

    def model():
        level = pyro.sample("level", dist.Normal(data.new_zeros(()), 10))
        spread = pyro.sample("spread", dist.LogNormal(data.new_zeros(()), 1))
        with pyro.plate("groups", len(data)):
            effects = pyro.sample("effects", dist.Normal(level, spread))
            pyro.sample("data", dist.Normal(effects, 1), obs=data)

    posterior = approximate(model, num_starts=1, num_samples=4000, **QUIET)
    draws, grid = posterior.pooled(), torch.linspace(0.3, 3, 500, dtype=torch.float64)
    marginal = dist.Normal(data.mean(), (1 + grid[:, None] ** 2).sqrt()).log_prob(data).sum(1)
    weights = (marginal + dist.LogNormal(0.0, 1.0).log_prob(grid)).softmax(0)
    exact = (weights @ grid**2 - (weights @ grid) ** 2).sqrt()
    # Without the correction, these two would be about 0.55 and 0.75 of the truth.
    assert draws["spread"].std().item() == pytest.approx(exact.item(), rel=0.1)
    assert draws["level"].std().item() == pytest.approx(data.std().item() / 300**0.5, rel=0.1)
    together = torch.stack([draws["level"], draws["effects"].mean(1)])
    assert together.corrcoef()[0, 1] > 0.4
    assert "corrected: level, spread. Not corrected: effects." in str(posterior.summary())


def test_a_subsampled_plate_gives_the_whole_datas_posterior():
    inputs = torch.randn(203, 1, dtype=torch.float64) + 0.5 * torch.randn(
        203, 2, dtype=torch.float64
    )
    outputs = inputs.sum(1) + torch.randn(203, dtype=torch.float64)
    covariance = (inputs.T @ inputs + torch.eye(2)).inverse()
    draws = approximate(regression, inputs, outputs, 50, num_starts=1, **QUIET).pooled()["weights"]
    stds = covariance.diagonal().sqrt()
    assert ((draws.mean(0) - covariance @ inputs.T @ outputs).abs() < 0.3 * stds).all()
    torch.testing.assert_close(draws.std(0), stds, rtol=0.15, atol=0)


def test_a_regression_on_uncentred_covariates_settles_with_its_exact_covariance():
    inputs = 100 + torch.randn(200, 5, dtype=torch.float64)
    outputs = inputs.sum(1) + torch.randn(200, dtype=torch.float64)
    precision = inputs.T @ inputs + torch.eye(5)
    posterior = approximate(regression, inputs, outputs, None, num_starts=1, **QUIET)
    errors = posterior.samples["weights"][0] - torch.linalg.solve(precision, inputs.T @ outputs)
    white = errors @ torch.linalg.cholesky(precision)
    assert_mean(white, 0)
    assert_mean(white[:, :, None] * white[:, None], torch.eye(5))
    assert posterior.info["num_steps"] < 500


def test_a_warm_start_is_taken_at_its_word():
    mode, concentration = (
        StiefelUniform(200, 2, dtype=torch.float64).sample(),
        torch.tensor([4e3, 1e3]),
    )
    start = WarmStart({"frame": mode}, {"frame": concentration.rsqrt().expand(200, 2)})
    with pytest.warns(ConvergenceWarning):
        posterior = approximate(
            langevin_factor, mode * concentration, init=start, max_steps=1, **QUIET
        )
    variances = posterior.samples["frame"][0].var(0).mean(0)
    torch.testing.assert_close(variances * concentration, torch.ones(2).double(), atol=0.05, rtol=0)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_rescaling_the_data_rescales_the_answer(factor):
    rows = spiked_rows(300, 6, torch.float32)
    draws = FlatPPCA().fit(factor * rows, **VI).pooled()
    spectrum = torch.linalg.eigvalsh(rows.T.cov())
    noise, error = spectrum[:4].mean(), math.sqrt(2 / (300 * 4))
    relative = draws["noise"] / factor**2 / noise
    assert relative.mean().item() == pytest.approx(1, abs=error)
    assert relative.std().item() == pytest.approx(error, rel=0.2)
    assert ((draws["mean"].mean(0) / factor - rows.mean(0)).abs() < rows.std(0) / 300**0.5).all()


@pytest.mark.parametrize("source", ["tensor", "loader"])
def test_minibatches_give_the_whole_datas_posterior(source):
    rows = noisy_frames(205)
    loader = DataLoader(TensorDataset(rows), batch_size=50, shuffle=True)
    data, options = (rows, {"batch_size": 50}) if source == "tensor" else (loader, {})
    frames = NoisyFrames().fit(data, **options, **VI).samples["frame"][0]
    whole = NoisyFrames().fit(rows, **VI).samples["frame"][0]
    assert ((frames.mean(0) - polar(rows.sum(0))).abs() < 0.3 * whole.std(0) + 0.01).all()
    torch.testing.assert_close(frames.std(0), whole.std(0), rtol=0.1, atol=0)


def test_a_seed_repeats_the_fit_and_spares_global_state():
    rows, before = noisy_frames(50), torch.get_rng_state()
    first, second = (NoisyFrames().fit(rows, batch_size=25, tolerance=9, **VI) for _ in range(2))
    torch.testing.assert_close(first.samples, second.samples, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), before) and not list(pyro.get_param_store())
    assert first.method == "vi" and first.samples["frame"].shape == (1, 1000, 5, 2)
    assert torch.equal(first.samples["corner"], first.samples["frame"][..., 0, 0])


def test_an_unfinished_fit_says_so():
    with pytest.warns(ConvergenceWarning, match="had not settled after 30 steps"):
        posterior = NoisyFrames().fit(noisy_frames(50), max_steps=30, **VI)
    assert not posterior.info["converged"] and "had not settled" in str(posterior.summary())


def test_the_orthogonal_group_is_charged_for_its_other_half():
    parameter = 50 * torch.eye(2, dtype=torch.float64)
    with pytest.warns(ApproximationWarning, match="keeps the determinant"):
        fit = approximate(langevin_factor, parameter, init={"frame": parameter / 50}, **QUIET)
    assert_near_evidence(fit.info, log_evidence(parameter), 0.02)


def test_a_density_undefined_in_its_own_tail_is_reported():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", 0 * (1 - x).sqrt())

    with pytest.warns(ConvergenceWarning, match="undefined in"):
        approximate(
            model, init={"x": torch.tensor(0.0)}, tolerance=9, linear_response=False, **QUIET
        )


class HostReads(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    NAMES = {"item", "tolist", "nonzero", "cpu", "numpy", "__bool__", "__float__", "__int__"}
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in self.NAMES
        return function(*args, **kwargs or {})


def test_a_step_never_reads_from_the_device_and_a_window_does_once():
    rows, counts = spiked_rows(40, 4, torch.float32), []
    for max_steps in (2, 12, 26):
        with pytest.warns(ConvergenceWarning), HostReads() as reads:
            FlatPPCA().fit(rows, batch_size=20, max_steps=max_steps, num_samples=1, **VI)
        counts.append(reads.count)
    assert counts[1:] == [counts[0], counts[0] + 1]


def test_draws_that_would_not_fit_are_refused_and_keep_helps():
    rows = noisy_frames(50, n=200)
    with pytest.raises(MemoryError, match="most of it for 'frame'.*keep="):
        NoisyFrames().fit(rows, num_samples=10**8, **VI)
    assert list(NoisyFrames().fit(rows, keep=["corner"], tolerance=9, **VI).samples) == ["corner"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "advi"}, ValueError, "method must be one of 'hmc', 'vi', 'map'"),
        ({"num_step": 5}, TypeError, "no option 'num_step'. It takes .*max_steps"),
        ({"method": "map", "checkpoint": "file"}, TypeError, "no option 'checkpoint'"),
        ({"num_particles": 3}, ValueError, "must be even"),
        ({"tolerance": math.nan}, ValueError, "tolerance must be a positive number"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"keep": ["frames"]}, ValueError, "keep must name"),
        ({"distributed": True}, RuntimeError, "needs a process group"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        NoisyFrames().fit(noisy_frames(5), **VI | options)
