"""A small seeded run of examples/calibration.py."""

import importlib
from pathlib import Path

import pytest

# Ten quantities are tested, so a correct sampler fails about one seed in five hundred.
LEAST_P_VALUE = 2e-4


@pytest.mark.parametrize("model", ["ppca", "bilinear_count"])
def test_true_values_have_uniform_ranks(model, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    example = importlib.import_module("calibration")
    options = {"num_chains": 24, "num_warmup": 40, "num_samples": 16, "thin": 4, "max_steps": 12}
    truths, draws = example.run(example.REPLICATES[model], 16, **options)
    for name in truths:
        assert example.p_value(example.ranks(truths[name], draws[name])) > LEAST_P_VALUE, name
        # So few replicates still tell a posterior that is three times too narrow or too wide.
        centre = draws[name].mean(-1, keepdim=True)
        wrong = (centre + factor * (draws[name] - centre) for factor in (1 / 3, 3))
        p_values = [example.p_value(example.ranks(truths[name], one)) for one in wrong]
        assert min(p_values) < LEAST_P_VALUE
