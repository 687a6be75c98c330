"""Supports that move, parameters, cut gradients and flat priors, in every engine."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import constraints

from tests.support.montecarlo import assert_chain_mean
from torch_stiefel import ApproximationWarning, ConvergenceWarning, infer

QUIET = {"seed": 0, "progress": False}
SHORT = {"num_warmup": 100, "num_samples": 100, "num_chains": 8}
ENGINES = {
    "hmc": lambda model, **more: infer.sample(model, **QUIET, **(SHORT | more)),
    "vi": lambda model, **more: infer.approximate(model, **QUIET, **more),
    "map": lambda model, **more: infer.optimize(model, **QUIET, **more),
}
each_engine = pytest.mark.parametrize("engine", ENGINES)


def data():
    return 2.1 * torch.linspace(1, 0.1, 12) ** -0.5


def with_scale(likelihood):
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 12):
            pyro.sample("y", likelihood(scale), obs=data())

    return model


@each_engine
@pytest.mark.parametrize("kind", ["pareto", "uniform"])
def test_a_bound_stays_on_its_side_of_the_data(kind, engine):
    likelihood, edge, end, power = {
        "pareto": (lambda scale: dist.Pareto(scale, 2.0), data().min(), 0.1, 24),
        "uniform": (lambda scale: dist.Uniform(0.0, scale), data().max(), 60.0, -12),
    }[kind]
    grid = torch.linspace(edge, end, 20001, dtype=torch.float64)
    weights = (dist.LogNormal(0.0, 1.0).log_prob(grid) + power * grid.log()).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean).square()).sqrt()
    # Uncorrected, the best log-normal fit to an exponential tail has the right mean.
    options = {"linear_response": False} if engine == "vi" else {}
    draws = ENGINES[engine](with_scale(likelihood), **options).samples["scale"]
    assert (power * (edge - draws) >= 0).all()
    if engine == "hmc":
        assert_chain_mean(draws, mean)
    else:  # The mode is the edge itself.
        assert abs(draws.mean() - (mean if engine == "vi" else edge)) < 0.2 * sd


def test_residuals_stay_in_their_support():
    def model():
        least = pyro.sample("least", dist.Uniform(-9.0, 9.0))
        pyro.sample("y", dist.Exponential(1.0).expand([12]).to_event(1), obs=data() - least)

    assert_chain_mean(ENGINES["hmc"](model).samples["least"], data().min() - 1 / 12)


def test_an_init_must_hold_the_data():
    model = with_scale(lambda scale: dist.Uniform(0.0, scale))
    assert ENGINES["map"](model, init={"scale": 9.0}).samples["scale"] < 6.7
    with pytest.raises(ValueError, match=r"init\['scale'\] puts data outside their support"):
        ENGINES["map"](model, init={"scale": 3.0})


def two_bounds():
    centre = pyro.sample("centre", dist.Normal(0.0, 10.0))
    with_scale(lambda scale: dist.Uniform(centre - scale, centre + scale))()


def test_a_wall_that_two_sites_move_is_no_divergence():
    centre, scale = torch.meshgrid(
        torch.linspace(0, 9, 900), torch.linspace(2, 9, 900), indexing="ij"
    )
    log = dist.LogNormal(0.0, 1.0).log_prob(scale) - centre**2 / 200 - 12 * scale.log()
    holds = (centre - scale < data().min()) & (centre + scale > data().max())
    weights = log.where(holds, -math.inf).flatten().softmax(0)
    posterior = ENGINES["hmc"](two_bounds, num_warmup=200, num_samples=400)
    assert posterior.num_divergences == 0
    assert_chain_mean(posterior.samples["scale"], weights @ scale.flatten())
    assert_chain_mean(posterior.samples["centre"], weights @ centre.flatten())


def test_data_outside_a_fixed_support_are_refused():
    def model():
        pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Uniform(0.0, 3.0).expand([12]).to_event(1), obs=data())

    with pytest.raises(ValueError, match="support"):
        ENGINES["hmc"](model)


@each_engine
@pytest.mark.filterwarnings("error::torch_stiefel.ApproximationWarning")
def test_a_parameter_is_named(engine):
    model = with_scale(lambda scale: dist.Normal(pyro.param("shift", torch.zeros(())), scale))
    with pytest.raises(ApproximationWarning, match="pyro.param 'shift'"):
        ENGINES[engine](model)


@each_engine
@pytest.mark.filterwarnings("ignore::torch_stiefel.PerformanceWarning")
@pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")
def test_a_draw_assigned_to_a_weight_is_named(engine):
    layer = torch.nn.Linear(1, 1, bias=False)

    def model():
        weight = pyro.sample("weight", dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))
        layer.weight = torch.nn.Parameter(weight)
        with_scale(lambda scale: dist.Normal(layer(torch.ones(12, 1))[:, 0], scale))()

    with pytest.raises(ConvergenceWarning, match="depends on 'weight' in a way.*functional_call"):
        ENGINES[engine](model)


@pytest.mark.filterwarnings("error::torch_stiefel.ConvergenceWarning")
def test_kinks_are_not_taken_for_a_cut_gradient():
    def model():
        pyro.sample("scores", dist.Laplace(0.0, 0.7).expand([600]).to_event(1))

    for seed in range(20):
        with pytest.raises(ConvergenceWarning, match="too few to judge|hardly moved|diverged"):
            infer.sample(model, seed=seed, num_warmup=0, num_samples=1, progress=False)


def flat(name, support=constraints.real):
    return pyro.sample(name, dist.ImproperUniform(support, (), ()))


def unused():
    flat("b", constraints.positive)
    with_scale(lambda scale: dist.Normal(0.0, scale))()


def separated():
    x = data() - 3
    pyro.sample("y", dist.Bernoulli(logits=flat("b") * x).to_event(1), obs=(x > 0).float())


@each_engine
@pytest.mark.parametrize("model", [unused, separated])
def test_a_flat_prior_that_the_data_leave_free_is_named(model, engine):
    with pytest.raises(ValueError, match="prior of 'b' is flat"):
        ENGINES[engine](model)


def test_flat_priors_of_which_only_the_sum_is_seen_are_named():
    def model():
        pyro.sample("y", dist.Normal(flat("a") + flat("b"), 1.0), obs=data()[0])

    with pytest.warns(ConvergenceWarning, match="prior of 'a', 'b' is flat"):
        ENGINES["hmc"](model, max_steps=8)
