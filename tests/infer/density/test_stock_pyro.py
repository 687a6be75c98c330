"""Stiefel sites under Pyro's own samplers, guides and handlers."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import HMC, MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from pyro.infer.mcmc.util import initialize_model

from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE, mean_polar_angle, tilted
from torch_stiefel import constraints
from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer import StiefelReparam

METHODS = ["polar", "cayley", "givens"]
each_method = pytest.mark.parametrize("method", METHODS)


def mapped(model, method, **options):
    return poutine.reparam(model, {"q": StiefelReparam(method, **options)})


def nuts(parameter, method, depth=3):
    """Draws (copies, draws, n, p). Independent copies in a plate cost little more than one."""

    def model():
        with pyro.plate("copies", 40):
            tilted(parameter)()

    mcmc = MCMC(NUTS(mapped(model, method), max_tree_depth=depth), 25, 35, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()["q"].transpose(0, 1)


@each_method
def test_nuts_recovers_uniform_frames(method):
    draws = nuts(torch.zeros(4, 2, **DOUBLE), method)
    assert_chain_mean(torch.stack([draws, draws.square() - 1 / 4], -1), 0.0)


def test_nuts_recovers_the_angle_to_the_pole():
    # One row of Table 3 of Pourzanjani et al.; test_sampler.py has all four, in every map.
    draws = nuts(torch.tensor([[0.0], [0.0], [10.0]], **DOUBLE), "polar")
    assert_chain_mean(draws[..., 2, 0].arccos(), mean_polar_angle(10))


def test_a_mode_on_the_givens_seam_is_sampled_on_both_sides():
    side = nuts(torch.tensor([[-5.0], [0.0]], **DOUBLE), "givens", depth=4)[..., 1, 0] > 0
    assert side.diff().any(1).all()
    assert_chain_mean(side, 0.5)


def test_default_map_does_not_diverge_at_high_concentration():
    kernel = NUTS(tilted(1000 * torch.eye(5, 4, **DOUBLE)), max_tree_depth=4)
    mcmc = MCMC(kernel, 50, 60, disable_progbar=True)
    mcmc.run()
    assert mcmc.diagnostics()["divergences"]["chain 0"] == []
    assert mcmc.get_samples()["q"].diagonal(0, -2, -1).min() > 0.98


def regression(data):
    frame = pyro.sample("q", StiefelUniform(3, 2, **DOUBLE))
    scale = pyro.sample("scale", dist.LogNormal(data.new_zeros(()), 1.0))
    with pyro.plate("groups", 2):
        local = pyro.sample("local", StiefelUniform(3, 3, special=True, **DOUBLE))
        mean = (local @ frame)[..., 0]
        pyro.sample("data", dist.Normal(mean, scale[..., None]).to_event(1), obs=data)


DATA = torch.tensor([[1.0, 0, 0], [0, 1, 0]], **DOUBLE, device="cpu")


@pytest.fixture
def data(device):
    return DATA.to(device)


def test_hmc_with_plates_and_predictive(data):
    mcmc = MCMC(
        HMC(regression, num_steps=3, adapt_step_size=False, step_size=0.05),
        5,
        0,
        disable_progbar=True,
    )
    mcmc.run(data)
    draws = mcmc.get_samples()
    assert set(draws) == {"q", "scale", "local"}
    assert draws["local"].shape == (5, 2, 3, 3)
    assert constraints.special_orthogonal(3).check(draws["local"]).all()
    assert not torch.equal(draws["q"][0], draws["q"][-1])
    replayed = Predictive(regression, draws, return_sites=["q"])(data)["q"]
    assert torch.equal(replayed.reshape(5, 3, 2), draws["q"])
    prior = Predictive(regression, num_samples=4, parallel=True)(data)["q"]
    assert constraints.stiefel(3, 2).check(prior).all()


STRATEGIES = {
    "feasible": autoguide.init_to_feasible,
    "generated": autoguide.init_to_generated(generate=lambda: autoguide.init_to_sample),
    "mean": autoguide.init_to_mean,
    "median": autoguide.init_to_median,
    "sample": autoguide.init_to_sample,
    "uniform": autoguide.init_to_uniform,
    "value": autoguide.init_to_value(values={}),
}


@each_method
@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("shape", [(3, 2), (3, 3)])
def test_every_init_strategy_gives_a_finite_start(method, strategy, shape):
    model = mapped(tilted(torch.ones(shape, **DOUBLE)), method)
    start, potential, transforms, _ = initialize_model(model, init_strategy=STRATEGIES[strategy])
    assert potential(start).isfinite()
    assert constraints.stiefel(*shape).check(transforms["q"].inv(start["q"]))


@each_method
def test_init_to_value_is_kept(method):
    frame = StiefelUniform(3, 2, **DOUBLE).sample()
    strategy = autoguide.init_to_value(values={"q": frame})
    start, _, transforms, _ = initialize_model(
        mapped(tilted(frame), method), init_strategy=strategy
    )
    torch.testing.assert_close(transforms["q"].inv(start["q"]), frame)


@pytest.mark.parametrize(
    "kind",
    [
        autoguide.AutoDelta,
        autoguide.AutoNormal,
        autoguide.AutoDiagonalNormal,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoIAFNormal,
        autoguide.AutoLaplaceApproximation,
        autoguide.AutoStructured,
        autoguide.AutoGaussian,
        autoguide.AutoNormalMessenger,
        autoguide.AutoHierarchicalNormalMessenger,
        autoguide.AutoRegressiveMessenger,
    ],
)
def test_stock_guides_move_towards_the_mode(kind):
    mode = torch.tensor([[0.6, 0.0], [0.0, 0.8], [0.8, 0.0], [0.0, -0.6]])
    model = tilted(200 * mode)
    guide = kind(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(60):
        svi.step()
    frame = poutine.trace(guide).get_trace().nodes["q"]["value"].detach()
    assert constraints.stiefel(4, 2).check(frame)
    assert (frame * mode).sum() > 1.8  # The start gives 0.6 + 0.8.


def test_param_finds_the_leading_subspace():
    covariance = torch.diag(torch.tensor([1.0, 2.0, 5.0, 4.0]))
    start = StiefelUniform(4, 2).sample()

    def model():
        frame = pyro.param("frame", start, constraint=constraints.stiefel(4, 2))
        pyro.factor("variance", (frame * (covariance @ frame)).sum())

    svi = SVI(model, lambda: None, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    losses = [svi.step() for _ in range(150)]
    assert losses[0] == pytest.approx(-(start * (covariance @ start)).sum().item(), rel=1e-5)
    assert losses[-1] == pytest.approx(-9, abs=1e-3)


def test_reparam_keeps_plates_events_and_the_distribution():
    def model():
        with pyro.plate("plate", 3):
            pyro.sample("q", StiefelUniform(4, 2).expand([5]).to_event(1))

    site = poutine.trace(mapped(model, "cayley")).get_trace().nodes["q"]
    assert site["value"].shape == (3, 5, 4, 2)
    assert site["fn"].log_prob(site["value"]).shape == (3,)
    assert initialize_model(mapped(model, "cayley"))[0]["q"].shape == (3, 5, 5)


def test_a_chart_of_the_orthogonal_group_counts_as_half_of_it():
    def potential_at_zero(special):
        model = mapped(tilted(torch.zeros(3, 3), special), "cayley")
        return initialize_model(model)[1]({"q": torch.zeros(3)}).item()

    assert potential_at_zero(False) - potential_at_zero(True) == pytest.approx(math.log(2), 1e-5)


def test_reparam_errors_name_the_cause():
    with pytest.raises(ValueError, match="one of"):
        StiefelReparam("householder")
    with pytest.raises(ValueError, match="no centre"):
        StiefelReparam("polar", base=torch.eye(3, 2))
    with pytest.raises(ValueError, match="values are frames"):
        mapped(lambda: pyro.sample("q", dist.Normal(0.0, 1.0)), "polar")()
    with pytest.raises(ValueError, match="determinant −1"):
        mapped(tilted(torch.eye(3), special=True), "cayley", base=-torch.eye(3))()
