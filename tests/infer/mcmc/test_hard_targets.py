"""Some of the battery of hard targets; its benchmark runs them all at full length."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from examples.benchmarks.hard_targets import battery, judge
from tests.support.montecarlo import assert_chain_mean
from tests.support.targets import DOUBLE, short_sample
from torch_stiefel import infer

SHORT = {"num_warmup": 150, "num_samples": 200, "seed": 0}


@pytest.mark.parametrize(
    "name",
    [
        "Incomes × 100, heights × 1e-3",
        "Incomes × 1e-10",
        "The same, correlation 0.999",
        "Student's t(3) in those units",
    ],
)
def test_units_do_not_matter(name):
    is_right, _, posterior = judge(battery()[name], **SHORT)
    assert is_right and posterior.info["mean_steps"] < 10


@pytest.mark.filterwarnings("error:.*autograd cannot follow")
@pytest.mark.filterwarnings("ignore:.*draws a chain")
def test_a_step_that_float32_swallows_is_no_cut_gradient():
    model = battery()["Incomes × 100, heights × 1e-3"].model
    assert infer.sample(model, num_warmup=0, num_samples=1, seed=0, progress=False).num_samples == 1


def test_a_funnel_warns():
    assert judge(battery()["Neal's funnel"], **SHORT, max_steps=8)[1]


def test_a_wrong_answer_would_be_caught():
    target = battery()["Cauchy"]._replace(distributions={"x": stats.norm().cdf})
    assert not judge(target, **SHORT | {"num_warmup": 40, "num_samples": 50}, num_chains=32)[0]


@pytest.mark.parametrize("compile", [False, True])
def test_chains_in_modes_of_different_shapes_each_learn_their_own(compile, tmp_path):
    """Each mode is a needle, at right angles to the other."""
    centres = torch.tensor([[-50.0, 0.0], [50.0, 0.0]], **DOUBLE)
    roots = torch.tensor([[[1, 0], [1, 0.01]], [[1, 0], [-1, 0.01]]], **DOUBLE)
    needles = dist.MultivariateNormal(centres, scale_tril=roots)

    def model():
        x = pyro.sample("x", dist.Normal(0 * centres[0], 1e4).to_event(1))
        pyro.factor("needles", needles.log_prob(x).logsumexp(0))

    options = {"num_chains": 2, "num_warmup": 250, "num_samples": 300, "init": {"x": centres}}
    options |= {"compile": compile, "checkpoint": tmp_path / "run"}
    posterior = short_sample(model, **options)
    assert posterior.info["mean_steps"] < 10  # With one metric for both it is over 100.
    white = (posterior.samples["x"] - centres[:, None]) @ roots.inverse().mT
    assert_chain_mean(torch.cat([white, white.square()], -1), [0, 0, 1, 1])
    assert short_sample(model, **options).info["mean_steps"] == posterior.info["mean_steps"]
