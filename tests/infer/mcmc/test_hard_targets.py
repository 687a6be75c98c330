"""Some of the battery of hard targets; its benchmark runs them all at full length."""

import pytest
from scipy import stats

from examples.benchmarks.hard_targets import battery, judge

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


def test_a_funnel_warns():
    assert judge(battery()["Neal's funnel"], **SHORT, max_steps=8)[1]


def test_a_wrong_answer_would_be_caught():
    target = battery()["Cauchy"]._replace(laws={"x": stats.norm().cdf})
    assert not judge(target, **SHORT | {"num_warmup": 40, "num_samples": 50}, num_chains=32)[0]
