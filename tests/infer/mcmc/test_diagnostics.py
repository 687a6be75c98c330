import warnings

import arviz
import pytest
import torch

from torch_stiefel import ConvergenceWarning
from torch_stiefel.infer import effective_sample_size, rhat
from torch_stiefel.infer.results.diagnostics import warn_about_mixing


def autoregression(correlation, chains=4, length=1001):
    noise = torch.randn(length, chains, dtype=torch.float64)
    for index in range(1, length):
        noise[index] += correlation * noise[index - 1]
    return noise.T


CASES = {
    "independent": lambda: autoregression(0.0),
    "sticky": lambda: autoregression(0.9),
    "antithetic": lambda: autoregression(-0.4),
    "ties": lambda: autoregression(0.5).round(),
    "one chain apart": lambda: autoregression(0.2) + torch.eye(4, 1),
    "one chain wider": lambda: autoregression(0.2) * (1 + 2 * torch.eye(4, 1)),
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_arviz(case):
    draws = CASES[case]()
    array = draws.cpu().numpy()
    assert rhat(draws).item() == pytest.approx(arviz.rhat(array), rel=1e-9)
    assert effective_sample_size(draws).item() == pytest.approx(arviz.ess(array), rel=0.01)


def entries(count):
    """Four healthy chains of 1000 draws, worth about 800, of each of `count` entries."""
    return autoregression(0.66, 4 * count, 1000).reshape(count, 4, 1000).permute(1, 2, 0)


def test_chance_among_many_entries_raises_no_alarm():
    fits = entries(128 * 8).split(128, -1)
    assert sum(bool(rhat(draws).max() > 1.01) for draws in fits) >= 6
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for draws in fits:
            warn_about_mixing({"x": draws})
    assert not [one for one in caught if "disagree" in str(one.message)]


@pytest.mark.parametrize(
    ("scale", "shift"), [(0, 0), (2, 0), (1, 1.2)], ids=["stuck", "wide", "off"]
)
def test_one_bad_chain_of_one_entry_among_many_is_reported(scale, shift):
    draws = entries(128)
    draws[0, :, 5] = scale * draws[0, :, 5] + shift
    with pytest.warns(ConvergenceWarning) as caught:
        warn_about_mixing({"x": draws}, taken=["num_warmup"])
    assert "disagree" in str(caught[0].message) and "num_starts" not in str(caught[0].message)


def test_shapes_constants_and_short_chains():
    draws = torch.randn(2, 50, 3, 2)
    draws[..., 0, 0] = 1
    for statistic in (rhat, effective_sample_size):
        assert statistic(draws).isnan().tolist() == [[True, False], [False, False], [False, False]]
        assert statistic(draws[:, :3]).isnan().all()
