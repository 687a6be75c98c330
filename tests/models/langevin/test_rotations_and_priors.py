"""Rotations under the matrix Fisher distribution, and weak and strong priors."""

import math
import warnings

import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pytest import approx
from scipy.spatial.transform import Rotation

from tests.support.montecarlo import assert_chain_mean, assert_evidence
from tests.support.orientations import uniform_frames, vectorcardiogram
from torch_stiefel import PriorWarning, stats
from torch_stiefel.distributions import MatrixFisher, MatrixLangevin, StiefelUniform
from torch_stiefel.geometry import polar
from torch_stiefel.infer import Posterior, log_evidence
from torch_stiefel.models import LangevinMixture, LangevinModel
from torch_stiefel.models.prior_conflict import warn_of_conflicts

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
QUICK = {"num_warmup": 2, "num_samples": 4, "num_chains": 2, "seed": 0, "progress": False}
SHORT = QUICK | {"num_warmup": 20, "num_samples": 15, "num_chains": 40}


@pytest.mark.parametrize(
    ("n", "method", "free_axes"),
    [
        (3, "hmc", False),
        (3, "exchange", False),
        (3, "gibbs", True),
        (2, "hmc", False),
        (4, "hmc", False),
    ],
)
def test_rotations_against_weighted_draws_of_the_pyro_prior(n, method, free_axes):
    prior, count = dist.Gamma(3.0, 2.0), 20_000
    frames = MatrixFisher(2 * torch.eye(n, dtype=torch.float64)).sample((2,))
    model = LangevinModel(special=True, free_axes=free_axes, concentration_prior=prior)
    strength = prior.sample((count // 100, 1, n)).double()
    mixing = {2: torch.tensor([[1.0, 1], [0, 0]]), 3: 1 - 2 * torch.eye(3), 4: torch.eye(4)}[n]
    kappa = strength @ mixing.double()
    frame, axes = uniform_frames(2, count // 100, 100, n, n, special=True)
    parameter = frame * kappa.unsqueeze(-2) @ (axes.mT if free_axes else torch.eye(n).double())
    normalizer = MatrixFisher(kappa.diag_embed()).log_normalizer
    log_weights = (parameter * frames.sum(0)).sum((-2, -1)) - 2 * normalizer
    weights, values = log_weights.exp().unsqueeze(-1), parameter.flatten(-2)
    mean = (weights * values).sum((0, 1)) / weights.sum()
    error = (weights * (values - mean)).sum(1).square().sum(0).sqrt() / weights.sum()

    options = SHORT | {"num_warmup": 12, "num_samples": 12}
    draws = (posterior := model.fit(frames, method=method, **options)).samples
    drawn = draws["frame"] * draws["concentration"].unsqueeze(-2)
    drawn = drawn @ draws["axes"].mT if free_axes else drawn
    assert_chain_mean(drawn.flatten(-2), mean, error)
    assert (draws["frame"].det() > 0).all()
    if method != "exchange" and n < 4:  # At 4 the weighted draws are too rough for this.
        evidence = log_evidence(model, posterior, frames, num_proposals=1000)
        assert_evidence(evidence, log_weights.exp().mean(1).log())

    name = "concentration" if n == 4 else "axis_concentration"
    point = {name: strength[0, 0], "frame": frame[0, 0], "axes": axes[0, 0]}
    trace = poutine.trace(poutine.condition(model, point)).get_trace(frames)
    expected = log_weights[0, 0] + prior.log_prob(strength[0, 0]).sum()
    assert trace.log_prob_sum().item() == approx(expected.item(), abs=1e-5)


@pytest.mark.parametrize("method", ["hmc", "map"])
def test_scipy_rotations_with_a_negative_concentration(method):
    truth = torch.tensor([900.0, 400, -300], dtype=torch.float64)
    matrices = MatrixFisher(uniform_frames(3, 3, special=True) * truth).sample((300,))
    rotations, model = (
        Rotation.from_matrix(matrices.cpu().numpy()),
        LangevinModel(concentration_prior="weak"),
    )
    posterior, best = model.fit(rotations, method=method, **SHORT), stats.fit_langevin(rotations)
    kappa = posterior.pooled()["concentration"].mean(0)
    assert ((kappa - best.concentration).abs() < 0.5 * best.concentration_error).all()
    density = model.log_predictive_density(posterior, rotations).sum().item()
    assert density == approx(best.log_likelihood, abs=4)
    assert (model.sample_predictive(posterior).det() > 0).all()
    with pytest.raises(ValueError, match="reflection"):
        model.log_predictive_density(posterior, -matrices)
    with pytest.raises(ValueError, match="special=True"):
        LangevinModel(special=False).credible_cones(posterior)


def test_the_mixture_of_rotations():
    modes = torch.stack([torch.eye(3), torch.eye(3).roll(1, 0)]).double()
    rotations = MatrixFisher(20 * modes).sample((20,)).flatten(0, 1)
    model = LangevinMixture(special=True, max_clusters=4)
    posterior = model.fit(rotations, method="map", tolerance=0.5, seed=0, progress=False)
    labels = model.point_clustering(posterior).view(20, 2)
    assert (labels == labels[0]).all() and labels[0, 0] != labels[0, 1]
    assert (model.sample_predictive(posterior, 5).det() > 0).all()


def test_what_rotations_cannot_have_is_explained():
    rotations = uniform_frames(12, 3, 3, special=True)
    with pytest.warns(UserWarning, match="special=True"):
        LangevinModel().fit(rotations, **QUICK)
    with pytest.raises(ValueError, match='use "exchange"'):
        LangevinModel(special=True).fit(rotations, method="rejected_hmc")
    with pytest.raises(ValueError, match="Drop those priors"):
        LangevinModel(special=True, free_axes=True, axes_prior=torch.eye(3)).fit(rotations)


@pytest.mark.parametrize("kappa", [6e4, 1e11])
def test_the_weak_prior_leaves_tight_data_alone(kappa):
    frames = MatrixLangevin(kappa * uniform_frames(3, 1)).sample((14,))
    with warnings.catch_warnings(action="error", category=PriorWarning):
        posterior = LangevinModel(concentration_prior="weak").fit(frames, **SHORT)
    # On the sphere, a prior ∝ 1/κ gives Gamma(N − 1, N − ‖ΣX‖); the weak one takes a little off.
    shape = 13 - math.log(kappa) / 100
    assert_chain_mean(posterior.samples["concentration"] * (14 - frames.sum(0).norm()), shape)


@pytest.mark.parametrize(
    ("model", "method", "count"),
    [
        (LangevinModel(), "hmc", 3),
        (LangevinModel(free_axes=True), "map", 14),
        (LangevinMixture(max_clusters=4), "vi", 14),
    ],
)
def test_a_prior_that_overrules_the_data_is_reported(model, method, count):
    frames = MatrixLangevin(6e4 * uniform_frames(3, 2)).sample((count,))
    with pytest.warns(PriorWarning, match='concentration_prior="weak"'):
        posterior = model.fit(frames, method=method, **QUICK)
    assert "overrules" in str(posterior.summary())


def test_a_prior_that_only_shrinks_is_not(data_file):
    samples = [vectorcardiogram(data_file)[2], uniform_frames(50, 5, 3), uniform_frames(2, 3, 2)]
    with warnings.catch_warnings(action="error", category=PriorWarning):
        for frames in samples:
            LangevinModel().fit(frames, **QUICK)
        with pytest.raises(PriorWarning):  # A prior may also hold κ up.
            LangevinModel(concentration_prior=dist.Gamma(400.0, 4.0)).fit(samples[0], **QUICK)


def test_the_mixture_keeps_the_labels_of_its_frames():
    pandas = pytest.importorskip("pandas")
    frames = pandas.Series(list(uniform_frames(4, 3, 2).cpu().numpy()), list("abcd"))
    model = LangevinMixture()
    posterior = model.fit(frames, **QUICK | {"num_samples": 8})
    assert posterior.labels("observation") == list("abcd")
    mask = pandas.Series([False, True, True, True], list("dcba"))
    torch.testing.assert_close(
        model.co_clustering(posterior, mask), model.co_clustering(posterior)[:3, :3]
    )


def judge_prior(rotations):
    model = LangevinModel(free_axes=True, special=True)
    posterior = Posterior({"concentration": torch.ones(1, 1, 3)})
    warn_of_conflicts(posterior, model._prior_influences(posterior, model._parse(rotations)))


@pytest.mark.filterwarnings("error::torch_stiefel.PriorWarning")
@pytest.mark.parametrize("count", [3, 4])
def test_a_few_uniform_rotations_are_no_conflict_with_the_prior_but_close_ones_are(count):
    samples = StiefelUniform(3, 3, special=True, dtype=torch.float64).sample((30, count))
    for uniform in samples:
        judge_prior(uniform)
    with pytest.warns(PriorWarning, match="overrules"):
        judge_prior(polar(samples[0, 0] + 0.01 * samples[1]))
