"""Rows far from zero, rows with too few values, and curves whose noise is as smooth as they are."""

import numpy as np
import pytest
import torch

from torch_stiefel import ConvergenceWarning
from torch_stiefel.models import PPCA, FunctionalPCA

QUIET = {"seed": 0, "progress": False}


@pytest.mark.filterwarnings(
    "ignore::torch_stiefel.ConvergenceWarning", "error::torch_stiefel.PerformanceWarning"
)
def test_float32_rows_offset_by_a_million_move_as_centred_ones_do():
    far = (torch.randn(100, 4).double() * torch.tensor([3, 1, 1, 1]) + 1e6).float()
    options = QUIET | {"num_warmup": 0, "num_samples": 4, "max_steps": 2}
    moved, plain = (PPCA(1).fit(x, **options) for x in (far, far - 1e6))
    assert moved.info["route"] == plain.info["route"]
    for name in ("variances", "noise_variance"):
        assert moved.samples[name].std() > 0
        torch.testing.assert_close(moved.samples[name], plain.samples[name], rtol=1e-3, atol=0)


def test_noise_that_collapses_on_short_rows_is_reported():
    data = torch.randn(40, 2).double() @ torch.randn(2, 6).double()
    data[2:] = data[2:].scatter(1, torch.rand(38, 6).argsort()[:, 2:], torch.nan)
    with pytest.warns(ConvergenceWarning) as caught:
        posterior = PPCA(2).fit(data, method="map", max_steps=200, **QUIET)
    assert any("rank=2 seems too high" in str(one.message) for one in caught)
    assert "seems too high" in str(posterior.summary())


def test_frames_are_not_anchored_where_the_noise_can_replace_a_component(data_file):
    heights = np.loadtxt(data_file("growth_heights.csv"), delimiter=",", skiprows=1)
    weather = data_file("canadian_weather_temperature.csv")
    temperatures = np.loadtxt(weather, delimiter=",", skiprows=1, usecols=range(1, 366))
    for model, curves, anchor in [
        (FunctionalPCA(2), heights, False),
        (FunctionalPCA(2, autoregressive=False), heights, True),
        (FunctionalPCA(3), temperatures, True),
    ]:
        assert model._defaults(model._parse(curves), "hmc", {})["anchor"] is anchor
