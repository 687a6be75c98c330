"""Cases for the engines, ready models, statistics and plots, all of which read values."""

import math
import tempfile
from functools import partial
from pathlib import Path

import pyro
import pyro.distributions as dist
from matplotlib import pyplot
from pyro.infer import MCMC, SVI, Trace_ELBO

from tests.devices import inputs
from tests.devices.inputs import SHORT_RUN
from torch_stiefel import datasets, distributions, geometry, infer, models, plot, stats
from torch_stiefel.distributions import StiefelUniform

case = partial(inputs.case, needs_values=True)
HMC = SHORT_RUN | {"max_steps": 2}
# Too few draws for R-hat, and no warm-up: for models whose chains and checks are the general ones.
BRIEF = HMC | {"num_warmup": 0, "num_samples": 2}
OPTIMISER = {"max_steps": 2, "num_samples": 4, "seed": 0, "progress": False}
SHORT_VI = OPTIMISER | {"num_starts": 1, "linear_response": False}


def users_model(data):
    uniform = StiefelUniform(*data.shape, dtype=data.dtype, device=data.device)
    frame = pyro.sample("frame", uniform)
    scale = pyro.sample("scale", dist.LogNormal(data.new_zeros(()), data.new_ones(())))
    pyro.sample("data", dist.Normal(frame, scale).to_event(2), obs=data)


@case("sample", "Posterior", "effective_sample_size", "rhat")
def sampler(make):
    with tempfile.TemporaryDirectory() as folder:
        run = partial(infer.sample, users_model, make.frames(2, 2), **HMC)
        run(checkpoint=Path(folder, "run"))
        posterior = run(checkpoint=Path(folder, "run"))
        posterior.save(Path(folder, "draws"))
        loaded = infer.Posterior.load(Path(folder, "draws"), device=make.like["device"])
    str(posterior.summary())
    draws = make.normal(2, 20, 3)
    return posterior, loaded, infer.effective_sample_size(draws), infer.rhat(draws)


@case("sample_prior", "log_evidence", "Evidence")
def questions_of_a_posterior(make):
    data = make.frames(3, 2)
    prior = infer.sample_prior(users_model, data, num_samples=3, seed=0)
    draws = {"frame": make.frames(4, 26, 3, 2), "scale": make.normal(4, 26).exp()}
    posterior = infer.Posterior(draws, method="hmc")
    evidence = infer.log_evidence(users_model, posterior, data, num_proposals=100)
    assert isinstance(evidence, infer.Evidence) and math.isfinite(evidence.value)
    return (
        (prior, posterior.subspace().mean, posterior.varimax()),
        dict(prior.predict(users_model, data, seed=0)),
        dict(prior.log_likelihood(users_model, data)),
    )


@case()
def sampler_with_adaptation(make):
    model = models.PPCA(1, center=False)
    return model.fit(make.normal(12, 3), **HMC | {"num_warmup": 40})


@pyro.infer.config_enumerate
def model_with_gaps(data, seen):
    frame = pyro.sample("frame", StiefelUniform(3, 2, dtype=data.dtype, device=data.device))
    with pyro.plate("rows", len(data), device=data.device):
        shift = pyro.sample("shift", dist.Bernoulli(data.new_full((), 0.3)))
        likelihood = dist.LogNormal(shift + frame[0].square().sum(), data.new_ones(()))
        pyro.sample("data", likelihood, obs=data, obs_mask=seen)


@case()
def sampler_with_gaps(make):
    data = make.tensor([1.0, 2.0, math.nan])
    return infer.sample(model_with_gaps, data, data.isfinite(), align=True, **HMC)


@case("approximate", "optimize")
def optimisers(make):
    data, options = make.frames(3, 2), {"max_steps": 2, "seed": 0, "progress": False}
    return (
        infer.approximate(users_model, data, num_starts=2, num_samples=3, **options),
        infer.optimize(users_model, data, **options),
    )


@case()
def many_tall_frames(make):
    """Past the sizes at which CUDA would factorise them one by one."""
    frames, uniform = make.frames(20, 33, 2), StiefelUniform(33, 2, **make.like)
    return (
        infer.sample(users_model, frames[0], **BRIEF | {"num_samples": 10}),
        geometry.principal_angles(uniform.sample((20,)), frames),
        distributions.MatrixLangevin(frames).log_prob(frames),
        distributions.MatrixAngularGaussian(make.covariance(33), 2).rsample((20,)),
        distributions.MatrixBingham(make.covariance(4), make.tensor([2, 1]), num_sweeps=1).sample(
            (20,)
        ),
    )


@case("StiefelReparam")
def reparameteriser(make):
    traces = []
    for method in ("polar", "cayley", "givens"):
        model = pyro.poutine.reparam(users_model, {"frame": infer.StiefelReparam(method)})
        traces.append(pyro.poutine.trace(model).get_trace(make.frames(3, 2)))
    return [(trace.nodes["frame"]["value"], trace.log_prob_sum()) for trace in traces]


@case("AutoStiefelNormal")
def guide(make):
    data, guide = make.frames(3, 2), infer.AutoStiefelNormal(users_model, rank=1)
    if make.trains:
        SVI(users_model, guide, pyro.optim.SGD({"lr": 1e-3}), Trace_ELBO()).step(data)
    return guide(data), guide.median(data), guide


@case("GeodesicHMC")
def geodesic_kernel(make):
    chain = MCMC(infer.GeodesicHMC(users_model, max_steps=2), 2, 2, disable_progbar=True)
    chain.run(make.frames(3, 2))
    return chain.get_samples()


def _with_predictions(model, data, **options):
    posterior = model.fit(data, **options)
    queries = model.transform, model.reconstruct, model.log_predictive_density
    return posterior, [query(posterior, data) for query in queries]


@case("PPCA", "ReadyModel")
def ppca(make):
    data, model = make.normal(12, 4), models.PPCA(2)
    holed = data.clone()
    holed[0, 0] = math.nan
    return (
        _with_predictions(model, holed, **BRIEF),
        model.fit(data, method="vi", batch_size=6, guide_rank=1, **SHORT_VI),
        _with_predictions(model, data.mT, method="map", **OPTIMISER),
    )


@case()
def factor_analysis(make):
    data, model = make.normal(12, 4), models.PPCA(1, noise="diagonal")
    posterior = model.fit(data, **BRIEF)
    str(model.explained_variance(posterior))
    return posterior


@case("select_rank", "RankSelection", "rank_selection")
def choice_of_rank(make):
    options = OPTIMISER | {"num_folds": 2, "method": "map"}
    selection = models.select_rank(models.PPCA(1), make.normal(12, 3), [1], **options)
    assert isinstance(selection, models.RankSelection) and str(selection)
    assert plot.rank_selection(selection).has_data()
    pyplot.close("all")
    return selection


@case("SparsePPCA")
def sparse_ppca(make):
    return [
        _with_predictions(models.SparsePPCA(1, prior=prior), make.normal(12, 4), **BRIEF)
        for prior in ("normal_gamma", "horseshoe")
    ]


@case("FunctionalPCA")
def functional_pca(make):
    curves = make.normal(6, 12)
    curves[0, 3:6] = math.nan
    return _with_predictions(models.FunctionalPCA(1), curves, **BRIEF)


@case("Eigenmodel", "Network")
def eigenmodel(make):
    model, covariates = models.Eigenmodel(1), make.covariance(7)
    network = models.Network(make.adjacency(7), covariates=covariates, **make.like)
    start = {"init": {"frame": make.frames(7, 1)}}
    posterior = model.fit(network, **start, **BRIEF)
    return (
        posterior,
        model.edge_probabilities(posterior, covariates=covariates),
        model.fit(network, method="vi", batch_size=11, **start, **SHORT_VI),
        model.fit(network, method="map", **start, **OPTIMISER),
    )


@case("BilinearModel")
def bilinear_model(make):
    model = models.BilinearModel(1, outcome="count", node_effects=True)
    counts = make.normal(6, 4).exp().floor()
    posterior = model.fit(models.Network(counts[:5], **make.like), **BRIEF)
    return (
        posterior,
        model.add_nodes(posterior, models.Network(counts, **make.like), num_samples=2, seed=0),
        model.expected_outcomes(posterior),
        model.sample_predictive(posterior, 2, seed=0),
    )


class Noisy(models.Outcome):
    def priors(self, one):
        return {"scale": dist.LogNormal(0 * one, one)}

    def distribution(self, predictor, scale):
        return dist.Normal(predictor, scale)


@case("Outcome")
def own_outcome(make):
    start = {"init": {"frame": make.frames(5, 1)}}
    weights = make.normal(5, 5)
    network = models.Network(weights + weights.mT, **make.like)
    return models.Eigenmodel(1, outcome=Noisy()).fit(network, **start, **BRIEF)


@case()
def eigenmodel_by_gibbs(make):
    network = models.Network(make.adjacency(7), **make.like)
    start = {"init": {"frame": make.frames(7, 2)}}
    return models.Eigenmodel(2).fit(network, method="gibbs", **start, **SHORT_RUN)


@case("LangevinModel", "Cones", "PredictiveCheck", "TruncatedExponential")
def langevin_model(make):
    frames = make.frames(8, 3, 2)
    prior = models.TruncatedExponential(make.tensor(0.1), make.tensor(1.0))
    model = models.LangevinModel(concentration_prior=prior)
    posterior = model.fit(frames, **BRIEF)
    check = model.predictive_check(posterior, frames, seed=0)
    cones = model.credible_cones(posterior)
    assert isinstance(check, models.PredictiveCheck) and isinstance(cones, models.Cones)
    str(model.angle_summary(posterior))
    return (
        (posterior, check, cones.axes, cones.contains(frames)),
        model.sample_predictive(posterior, seed=0),
        model.log_predictive_density(posterior, frames),
    )


@case()
def langevin_samplers(make):
    frames, model = make.frames(8, 3, 2), models.LangevinModel(free_axes=True)
    options = SHORT_RUN | {"num_warmup": 1, "num_samples": 1}
    samplers = "exchange", "rejected_metropolis", "rejected_hmc", "asymptotic"
    # One column makes the search for a start short.
    fits = [models.LangevinModel().fit(frames[..., :1], method=x, **options) for x in samplers[1:]]
    fits += [model.fit(frames, method=method, **options) for method in ("gibbs", samplers[0])]
    return fits, model.fit(frames, method="vi", **SHORT_VI)


@case("LangevinMixture")
def langevin_mixture(make):
    frames, model = make.frames(6, 3, 2), models.LangevinMixture(max_clusters=3)
    posterior = model.fit(frames, **SHORT_RUN)
    return (
        posterior,
        model.fit(frames, method="vi", **OPTIMISER),
        model.co_clustering(posterior),
        model.cluster_count_probabilities(posterior),
        model.point_clustering(posterior),
        model.log_predictive_density(posterior, frames),
        model.sample_predictive(posterior, seed=0),
    )


@case("fit_langevin", "fit_bingham", "fit_angular_gaussian")
@case("LangevinFit", "BinghamFit", "AngularGaussianFit")
def estimates(make):
    fits = {
        stats.LangevinFit: stats.fit_langevin(make.frames(12, 3, 2)),
        stats.BinghamFit: stats.fit_bingham(make.frames(12, 3, 1)),
        stats.AngularGaussianFit: stats.fit_angular_gaussian(make.frames(12, 3, 1)),
    }
    assert all(isinstance(fit, kind) and str(fit) for kind, fit in fits.items())
    return [(fit, fit.distribution().sample()) for fit in fits.values()]


@case("mean_rotation", "describe_rotations", "RotationSummary", "principal_rotation")
@case("PoleRegion", "AxesRegion", "EigenvalueRegion")
def rotation_summaries(make):
    given = make.rotations(30)
    summary = stats.describe_rotations(given)
    assert isinstance(summary, stats.RotationSummary) and str(summary)
    results = [summary, stats.mean_rotation(given), stats.principal_rotation(make.covariance(3))]
    for options in ({}, {"num_resamples": 39, "seed": 0}):
        results += [
            stats.PoleRegion(given, **options).contains(summary.pole),
            stats.AxesRegion(given, **options).contains(summary.left, summary.right),
            stats.EigenvalueRegion(given, **options).contains(summary.eigenvalues),
        ]
    return results


@case("fold_rotations")
def symmetric_rotations(make):
    group = make.tensor([[1, 1, 1], [-1, -1, 1]]).diag_embed()
    return stats.fold_rotations(make.rotations(5), group)


@case("median_rotation", "MedianRegion", "find_outliers", "Outliers")
def robust_rotations(make):
    given, weights = make.rotations(12), make.normal(12).exp()
    outliers = stats.find_outliers(given)
    assert isinstance(outliers, stats.Outliers) and str(outliers)
    return (
        outliers,
        stats.mean_rotation(given, weights=weights),
        [
            stats.median_rotation(given, metric=metric, weights=weights)
            for metric in ("projected", "geodesic")
        ],
        stats.MedianRegion(given, num_resamples=39, seed=0).contains(given[0]),
    )


@case("rayleigh_test", "rank_test", "bipolarity_test", "spherical_symmetry_test", "HypothesisTest")
@case("one_sample_test", "two_sample_test", "k_sample_test", "paired_test")
def hypothesis_tests(make):
    first, second, third = (make.rotations(30) for _ in range(3))
    tests = [
        partial(stats.rayleigh_test, first, special=True),
        partial(stats.rank_test, make.frames(12, 3, 2), 1),
        partial(stats.bipolarity_test, first),
        partial(stats.spherical_symmetry_test, first),
        partial(stats.one_sample_test, first, second[0]),
        partial(stats.two_sample_test, first, second),
        partial(stats.k_sample_test, first, second, third),
        partial(stats.paired_test, first, second),
    ]
    results = [test(num_resamples=count, seed=0) for test in tests for count in (None, 19)]
    assert all(isinstance(one, stats.HypothesisTest) and 0 <= one.pvalue <= 1 for one in results)
    return results, first, [make.tensor([float(x.statistic), x.pvalue]) for x in results]


@case("load_bullet_lead", "BulletLead")
def bullet_lead(make):
    data = datasets.load_bullet_lead(**make.like)
    assert isinstance(data, datasets.BulletLead)
    return data


@case("loadings", "component_curves", "angle_histograms")
@case("frames_on_sphere", "co_clustering", "latent_positions")
def plots(make):
    draws, points = make.frames(2, 4, 5, 2), make.frames(6, 3, 2)
    edges = models.Network(make.adjacency(5)).edges
    drawn = [
        plot.loadings(draws, truth=draws[0, 0]),
        plot.component_curves(draws, grid=make.tensor([1, 2, 3, 4, 5]), reference=draws[0, 0]),
        plot.angle_histograms(draws, draws[0, 0], bins=3),
        plot.frames_on_sphere(points, credible=models.Cones.around(points, 0.9)),
        plot.co_clustering(make.adjacency(4) / 2 + make.adjacency(4) / 4),
        plot.latent_positions(draws, make.normal(2, 4, 2), edges=edges),
    ]
    pyplot.close("all")
    assert all(axes.has_data() for axes in drawn)
    return draws
