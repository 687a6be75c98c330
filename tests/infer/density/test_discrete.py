"""Enumerated sites: the sum against brute force, the draws against exact probabilities."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.ops.indexing import Vindex

from tests.support.montecarlo import assert_chain_mean, assert_mean
from torch_stiefel import infer
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.distributions import MatrixLangevin, StiefelUniform
from torch_stiefel.infer.density.model_density import ModelDensity

pytestmark = pytest.mark.filterwarnings("error::torch_stiefel.PerformanceWarning")


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


def location():
    return pyro.sample("x", dist.Normal(numbers(0.0)[0], 1.0))


@config_enumerate
def nested():
    """One switch, one for each group, and one for each member, beside a batch with no plate."""
    x = location()
    top = pyro.sample("top", dist.Bernoulli(logits=x))
    with pyro.plate("groups", 2, dim=-1):
        group = pyro.sample("group", dist.Bernoulli(logits=top - x))
        with pyro.plate("members", 2, dim=-2):
            member = pyro.sample("member", dist.Bernoulli(logits=2 * group - 1))
            mean = pyro.deterministic("mean", x * member + top, event_dim=0)
            pyro.sample("y", dist.Normal(mean, 1.0), obs=numbers([0.3, 2.0], [-1.0, 1.0]))
    pyro.sample("loose", dist.Normal(top * x, 2.0), obs=numbers(0.1, 0.5, 2.0))


@config_enumerate
def hidden_markov():
    x, state = location(), 0
    moves = numbers([0.7, 0.2, 0.1], [0.3, 0.3, 0.4], [0.1, 0.1, 0.8])
    for t, y in pyro.markov(enumerate(numbers(0.5, -1.0, 2.0, 1.0))):
        state = pyro.sample(f"state{t}", dist.Categorical(moves[state]))
        pyro.sample(f"y{t}", dist.Normal(x * state, 1.0), obs=y)


@config_enumerate
def odd_supports():
    x = location()
    pyro.sample("only", dist.Categorical(numbers(1.0)))
    hot = pyro.sample("hot", dist.OneHotCategorical(numbers(0.2, 0.3, 0.5)))
    count = pyro.sample("count", dist.Binomial(2, logits=x))
    with poutine.scale(scale=2.0):
        pyro.sample("y", dist.Normal(hot @ numbers(0, 1, 2) * x + count, 1.0), obs=numbers(2.0)[0])


@config_enumerate
def missing_causes():
    x = location()
    with pyro.plate("rows", 3):
        seen = numbers(1.0, torch.nan, torch.nan)
        cause = pyro.sample("cause", dist.Bernoulli(logits=x), obs=seen, obs_mask=seen.isfinite())
        pyro.sample("y", dist.Normal(cause * x, 0.5), obs=numbers(1.0, 0.9, -0.2))


def every_assignment(model, x):
    """Each joint value of the discrete sites, and its log density by Pyro's own trace."""

    def traced(values):
        return poutine.trace(poutine.condition(model, values | {"x": x})).get_trace()

    choices = {}
    for name, node in traced({}).nodes.items():
        if node["type"] == "sample" and node["infer"].get("enumerate"):
            family, shape = node["fn"], node["value"].shape
            support = family.enumerate_support(expand=False).reshape(-1, *family.event_shape)
            picks = itertools.product(support, repeat=family.batch_shape.numel())
            choices[name] = [torch.stack(pick).reshape(shape) for pick in picks]
    assignments = [dict(zip(choices, one)) for one in itertools.product(*choices.values())]  # noqa: B905
    return assignments, torch.stack([traced(values).log_prob_sum() for values in assignments])


@pytest.mark.parametrize("model", [nested, hidden_markov, odd_supports])
def test_the_sum_and_the_draws_are_those_of_brute_force(model):
    x = numbers(0.8)[0].requires_grad_()
    assignments, densities = every_assignment(model, x)
    density = ModelDensity(model, (), {})
    with validation_off(), torch.no_grad():
        target, _ = density.start({}, 2)
        found = target(x.expand(2, 1))
        draws = target.values(x.expand(800, 1))
        torch.testing.assert_close(target.values(x.expand(16, 1)), target.values(x.expand(16, 1)))
    assert target.joint.vectorised
    expected = densities.logsumexp(0)
    torch.testing.assert_close(found[0][1], expected)
    torch.testing.assert_close(found[1][1, 0], torch.autograd.grad(expected, x)[0])

    def moments(values):
        flat = torch.cat(
            [values[name].reshape(len(values[name]), -1) for name in assignments[0]], 1
        )
        return (flat[:, :, None] * flat[:, None]).flatten(1).double()

    stacked = {name: torch.stack([one[name] for one in assignments]) for name in assignments[0]}
    assert_mean(moments(draws), densities.detach().softmax(0) @ moments(stacked))
    if model is nested:
        torch.testing.assert_close(draws["mean"], x * draws["member"] + draws["top"][:, None, None])


def test_missing_causes_are_summed_out():
    x = numbers(0.8)[0]
    with validation_off(), torch.no_grad():
        target, _ = ModelDensity(missing_causes, (), {}).start({}, 1)
        causes = target.values(x.expand(800, 1))["cause"]
    y = numbers(0.9, -0.2)
    odds = x + dist.Normal(x, 0.5).log_prob(y) - dist.Normal(0.0, 0.5).log_prob(y)
    assert_mean(causes, torch.cat([numbers(1.0), odds.sigmoid()]))


def test_a_mixture_of_langevin_distributions():
    like, kappa = {"dtype": torch.float64}, 12.0
    modes = torch.stack([torch.eye(3, 2, **like), torch.eye(3, 2, **like).roll(1, 0)])
    labels = (torch.arange(40) >= 28).long()
    data = MatrixLangevin(kappa * modes[labels]).sample()

    def mixture(marked):
        weights = pyro.sample("weights", dist.Dirichlet(numbers(1.0, 1.0)))
        with pyro.plate("clusters", 2):
            frames = pyro.sample("frames", StiefelUniform(3, 2, **like))
        with pyro.plate("rows", len(data)):
            label = pyro.sample("label", dist.Categorical(weights), infer=marked)
            pyro.sample("data", MatrixLangevin(kappa * Vindex(frames)[label, :, :]), obs=data)

    options = {"num_warmup": 40, "num_samples": 80, "seed": 0, "progress": False}
    with pytest.raises(ValueError, match="'label' is discrete.*config_enumerate"):
        infer.sample(mixture, {}, **options)
    samples = infer.sample(config_enumerate(mixture), {}, init={"frames": modes}, **options).samples
    # The clusters hardly overlap, so the posterior is that for known labels, which is conjugate.
    assert samples["label"].shape == (4, 80, 40)
    assert (samples["label"] == labels).double().mean() > 0.99
    assert_chain_mean(samples["weights"][..., 0], 29 / 42)
    sums = torch.stack([data[:28].sum(0), data[28:].sum(0)])
    assert_chain_mean(samples["frames"], MatrixLangevin(kappa * sums).mean)


def leaks_from_its_plate():
    with pyro.plate("rows", 3):
        a = pyro.sample("a", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(a.sum(-1, keepdim=True), 1.0), obs=location())


def looks_at_a_neighbour():
    x = location()
    with pyro.plate("rows", 20):
        a = pyro.sample("a", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(a + a.roll(1, -1), 1.0), obs=x * torch.arange(20))


def crosses_plates():
    x, rows, columns = location(), pyro.plate("rows", 2, dim=-2), pyro.plate("columns", 2, dim=-1)
    with rows:
        a = pyro.sample("a", dist.Bernoulli(0.5))
    with columns:
        b = pyro.sample("b", dist.Bernoulli(0.5))
    with rows, columns:
        pyro.sample("y", dist.Normal(a * b, 1.0), obs=x)


def has_no_plate():
    pyro.sample("a", dist.Bernoulli(logits=location().expand(3)))


@pytest.mark.parametrize(
    "model, message",
    [
        (leaks_from_its_plate, "from outside its plate"),
        (looks_at_a_neighbour, "does not broadcast"),
        (crosses_plates, "plates cross"),
        (has_no_plate, "pyro.plate for each"),
    ],
)
def test_a_sum_that_would_be_wrong_is_refused(model, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        infer.sample(config_enumerate(model), seed=0, progress=False)
