import itertools
import math

import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy.stats import expon, gamma, weibull_min

from tests.support.montecarlo import assert_chain_mean, assert_mean
from tests.support.orientations import uniform_frames
from torch_stiefel import ApproximationWarning, ConvergenceWarning
from torch_stiefel.distributions import MatrixFisher, MatrixLangevin
from torch_stiefel.geometry import complete_rotation
from torch_stiefel.infer import Posterior, log_evidence
from torch_stiefel.models import LangevinMixture, TruncatedExponential
from torch_stiefel.models.langevin.mixture import restaurant
from torch_stiefel.special import log_langevin_normalizer

pytestmark = pytest.mark.filterwarnings("ignore::torch_stiefel.ConvergenceWarning")
PRIORS = {
    "gamma": (dist.Gamma(3.0, 0.75), gamma(3, scale=1 / 0.75)),
    # Wide, so that a split proposes κ far from its prior, and the ratio of the two matters.
    "truncated": (TruncatedExponential(0.04, 2.0), expon(2, 25)),
    "weibull": (dist.Weibull(4.0, 2.0), weibull_min(2, scale=4)),
}
KAPPA = torch.tensor([60.0, 25.0], dtype=torch.float64)


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [(items[0],), *rest]
        for index, block in enumerate(rest):
            yield [*rest[:index], (items[0], *block), *rest[index + 1 :]]


def enumerate_posterior(frames, prior, alpha, shared):
    """Every partition, and the log of its joint density with the data, by quadrature over κ."""
    size, _, p = frames.shape
    # Midpoints in the prior's probability, crowded at both ends by a cosine.
    count = 16 if p == 2 else 6
    angles = (torch.arange(count, dtype=torch.float64) + 0.5) * math.pi / count
    nodes = torch.as_tensor(prior.ppf(((1 - angles.cos()) / 2).tolist()))
    kappa = torch.cartesian_prod(*[nodes] * p)
    log_weights = torch.cartesian_prod(*[angles.sin()] * p).log().sum(-1).log_softmax(0)
    distribution = MatrixLangevin if p == 2 else MatrixFisher
    kappa = kappa if p == 2 else kappa @ (1 - 2 * torch.eye(3, dtype=torch.float64))
    of_one, marginal = distribution(torch.eye(3, p) * kappa.unsqueeze(-2)).log_normalizer, {}
    for count in range(1, size + 1):
        for block in itertools.combinations(range(size), count):
            of_sum = distribution(frames[list(block)].sum(0) * kappa.unsqueeze(-2)).log_normalizer
            marginal[block] = of_sum - count * of_one

    def log_joint(blocks):
        terms = [marginal[block] for block in blocks]
        evidence = sum(
            (term + log_weights).logsumexp(0) for term in ([sum(terms)] if shared else terms)
        )
        partition = sum(math.log(alpha) + math.lgamma(len(block)) for block in blocks)
        return evidence + partition + math.lgamma(alpha) - math.lgamma(alpha + size)

    everything = list(partitions(list(range(size))))
    return everything, torch.stack([log_joint(blocks) for blocks in everything])


@pytest.mark.parametrize(
    ("prior", "shared", "kernels"),
    [
        ("gamma", False, "assignments"),
        ("truncated", False, "splits"),
        ("weibull", True, "rotations"),
    ],
)
def test_exact_enumeration_of_partitions(prior, shared, kernels, monkeypatch):
    if kernels == "assignments":
        monkeypatch.setattr(restaurant.SplitMerge, "__call__", lambda *_: {})
    if kernels == "splits":
        monkeypatch.setattr(restaurant, "reassign", lambda *_: {})
    frames = MatrixLangevin(3 * uniform_frames(3, 2)).sample((6,))
    special = kernels == "rotations"
    frames = complete_rotation(frames) if special else frames
    everything, log_joint = enumerate_posterior(frames[:5], PRIORS[prior][1], 0.7, shared)
    probabilities = log_joint.softmax(0)
    model = LangevinMixture(
        alpha=0.7,
        shared_concentration=shared,
        concentration_prior=PRIORS[prior][0],
        special=special,
    )
    posterior = model.fit(
        frames[:5], num_chains=40, num_warmup=6, num_samples=20, seed=0, progress=False
    )

    pairs = list(itertools.combinations(range(5), 2))
    together = [[any({*pair} <= {*block} for block in one) for pair in pairs] for one in everything]
    labels = posterior.samples["assignments"]
    drawn = torch.stack([labels[..., i] == labels[..., j] for i, j in pairs], -1).double()
    assert_chain_mean(drawn, probabilities @ torch.tensor(together).double())
    matrix = model.co_clustering(posterior)
    torch.testing.assert_close(torch.stack([matrix[pair] for pair in pairs]), drawn.mean((0, 1)))
    sizes = torch.tensor([len(blocks) for blocks in everything]).double()
    assert_chain_mean(posterior.samples["num_clusters"], probabilities @ sizes)

    with_new = enumerate_posterior(frames, PRIORS[prior][1], 0.7, shared)[1]
    chains = [
        Posterior({name: x[[c]] for name, x in posterior.samples.items()}, info=posterior.info)
        for c in range(40)
    ]
    densities = torch.cat([model.log_predictive_density(one, frames[5:]) for one in chains]).exp()
    assert_mean(densities, (with_new.logsumexp(0) - log_joint.logsumexp(0)).exp())


def planted(sizes):
    modes = torch.stack([torch.eye(3, dtype=torch.float64).roll(k, 0)[:, :2] for k in range(3)])
    truth = torch.repeat_interleave(torch.tensor(sizes))
    frames = [
        MatrixLangevin(mode * KAPPA).sample((size,))
        for mode, size in zip(modes, sizes, strict=True)
    ]
    return torch.cat(frames), truth, modes


@pytest.mark.parametrize(
    ("method", "shared", "scale", "options"),
    [
        ("gibbs", False, 1, {"num_warmup": 15, "num_samples": 10}),
        ("vi", True, 10, {}),
        ("map", False, 1, {"tolerance": 0.1}),
    ],
)
def test_three_planted_clusters(method, shared, scale, options):
    frames, truth, modes = planted([50 * scale, 30 * scale, 20 * scale])
    model = LangevinMixture(shared_concentration=shared, max_clusters=8)
    posterior = model.fit(frames.float(), method=method, seed=0, progress=False, **options)
    assert torch.equal(model.point_clustering(posterior), truth)
    assert model.cluster_count_probabilities(posterior).argmax() == 3
    rows = torch.arange(0, len(frames), 2 * scale)
    same = (truth[rows, None] == truth[rows]).float()
    assert (model.co_clustering(posterior, rows) - same).abs().mean() < 0.02
    draws = posterior.pooled()
    torch.testing.assert_close(draws["weights"].sum(-1), torch.ones(len(draws["weights"])))
    assert (draws["frame"][:, :3].mean(0) - modes).abs().max() < 0.1
    new = model.sample_predictive(posterior, 20, seed=0).flatten(0, 2)
    means = MatrixLangevin(draws["frame"] * draws["concentration"].unsqueeze(-2)).mean
    assert_mean(new, (draws["weights"][..., None, None] * means).sum(1).mean(0))


def test_a_grain_inside_a_wider_cluster_is_split_off():
    """Only a move that also changes both κ gets from one wide cluster to two tight ones."""
    turn = torch.linalg.matrix_exp(torch.tensor([[0, 0.4, 0], [-0.4, 0, 0], [0, 0, 0]]).double())
    frames = MatrixLangevin(1e4 * torch.eye(3, 2).double()).sample((30,))
    frames[20:] = turn @ frames[20:]
    model = LangevinMixture()
    problem = model._clustering(model._parse(frames))
    state = {name: x.expand(20, *x.shape[1:]) for name, x in problem.start(1, 1).items()}
    kernel = restaurant.SplitMerge(problem)
    for _ in range(30):
        state = state | kernel(state)
    together = state["labels"] == state["labels"][:, :1]
    assert (together == (torch.arange(30) < 20)).all(-1).double().mean() > 0.9


def test_the_variational_fit_of_one_cluster_is_close_to_the_exact_posterior():
    frames = MatrixLangevin(uniform_frames(3, 2) * KAPPA).sample((300,))
    posterior = LangevinMixture(max_clusters=4).fit(
        frames, method="vi", num_samples=2000, seed=0, progress=False
    )
    grid = torch.cartesian_prod(torch.linspace(30, 100, 40), torch.linspace(12, 42, 40)).double()
    of_sum = log_langevin_normalizer(torch.linalg.svdvals(frames.sum(0) * grid.unsqueeze(-2)), 3)
    log_prior = (math.log(0.1) - 0.1 * (grid - 5)).sum(-1) + math.log(70 / 39 * 30 / 39)
    log_joint = of_sum - 300 * log_langevin_normalizer(grid, 3) + log_prior
    mean = log_joint.softmax(0) @ grid
    spread = (log_joint.softmax(0) @ (grid - mean).square()).sqrt()
    kappa = posterior.pooled()["concentration"][:, 0]
    assert ((kappa.mean(0) - mean).abs() < 0.15 * spread).all()
    torch.testing.assert_close(kappa.std(0), spread, rtol=0.15, atol=0)
    # All 300 fall on the first stick with probability 1/301, and the bound lies just below.
    assert 0 < log_joint.logsumexp(0) - math.log(301) - posterior.info["elbo"] < 0.2


def test_the_pyro_model_is_a_stick_breaking_mixture():
    frames, frame = uniform_frames(4, 3, 2), uniform_frames(3, 3, 2)
    kappa = 5 + 10 * torch.rand(3, 2, dtype=torch.float64)
    values = {"sticks": torch.tensor([0.5, 0.4]).double(), "frame": frame, "concentration": kappa}
    model = poutine.condition(LangevinMixture(max_clusters=3), values)
    trace = poutine.trace(model).get_trace(frames)
    each = MatrixLangevin(frame * kappa.unsqueeze(-2)).log_prob(frames.unsqueeze(1)).exp()
    expected = (each @ torch.tensor([0.5, 0.2, 0.3]).double()).log().sum()
    expected += expon(5, 10).logpdf(kappa.tolist()).sum()
    assert trace.log_prob_sum().item() == pytest.approx(expected.item(), abs=1e-5)


def test_the_point_clustering_is_better_than_every_draw():
    truth = torch.repeat_interleave(torch.tensor([30, 20, 10]))
    noisy = torch.where(torch.rand(80, 60) < 0.2, torch.randint(4, (80, 60)), truth)
    relabelled = torch.rand(80, 4).argsort(-1).gather(1, noisy)
    posterior = Posterior({"assignments": relabelled[None]})
    assert torch.equal(LangevinMixture().point_clustering(posterior), truth)


@pytest.mark.filterwarnings("ignore::torch_stiefel.PriorWarning")
def test_limits_and_bad_input_are_explained():
    frames, quiet = planted([10, 10, 10])[0], {"seed": 0, "progress": False}
    with pytest.warns(ApproximationWarning, match="max_clusters=2"):
        LangevinMixture(max_clusters=2).fit(frames, method="vi", **quiet)
    with pytest.warns(ConvergenceWarning, match="max_steps=1"):
        LangevinMixture(max_clusters=5).fit(frames, method="vi", max_steps=1, **quiet)
    for method in ("gibbs", "vi"):
        with pytest.warns(UserWarning, match="only one observation"):
            alone = LangevinMixture(max_clusters=2).fit(
                frames[:1], method=method, num_warmup=2, num_samples=4, **quiet
            )
        assert (alone.samples["num_clusters"] == 1).all()
    with pytest.raises(ValueError, match="limit is 20000"):
        LangevinMixture().co_clustering(Posterior({"assignments": torch.zeros(1, 1, 20_001).int()}))
    with pytest.raises(ValueError, match="cannot find its evidence"):
        log_evidence(LangevinMixture(), Posterior({"weights": torch.ones(1, 100, 1)}), frames)
    with pytest.raises(ValueError, match="alpha must be positive"):
        LangevinMixture(alpha=0)
    with pytest.raises(ValueError, match="transposed"):
        LangevinMixture().fit(frames.mT)


@pytest.mark.parametrize(("n", "p", "method"), [(4, 1, "gibbs"), (6, 5, "gibbs"), (3, 2, "hmc")])
def test_shapes_and_dtypes(n, p, method):
    frames, model = uniform_frames(7, n, p).float(), LangevinMixture(max_clusters=3)
    options = {"num_warmup": 0, "num_samples": 2, "num_chains": 2, "seed": 1, "progress": False}
    state = torch.get_rng_state()
    draws = model.fit(frames, method=method, **options).samples
    assert torch.equal(state, torch.get_rng_state())
    assert draws["assignments"].shape == (2, 2, 7)
    assert (draws["frame"].shape[3:], draws["frame"].dtype) == ((n, p), torch.float32)


def test_options_of_another_method_are_refused_before_the_fit():
    frames = uniform_frames(5, 3, 2)
    for method in ("vi", "map"):
        with pytest.raises(ValueError, match="keep must name"):
            LangevinMixture().fit(frames, method=method, keep=["cluster_fit"])
    with pytest.raises(TypeError, match="no option 'init'.*max_steps, tolerance"):
        LangevinMixture().fit(frames, method="vi", init={})
