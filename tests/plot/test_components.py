import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

from torch_stiefel import plot
from torch_stiefel.infer import Posterior


@pytest.fixture
def frames():
    """Two chains of frames whose first column turns evenly from 0 to 1 radian."""
    angles = torch.linspace(0, 1, 102, dtype=torch.float64)
    frames = torch.zeros(102, 3, 2, dtype=torch.float64)
    frames[:, 0, 0], frames[:, 2, 0], frames[:, 1, 1] = angles.cos(), angles.sin(), 1
    yield frames.unflatten(0, (2, 51))
    plt.close("all")


def test_loadings_show_the_interval_and_turn_the_truth(frames):
    given = plt.figure().add_subplot()
    ax = plot.loadings(frames, level=0.8, names="xyz", truth=-frames[0, 0], ax=given)
    assert ax is given
    np.testing.assert_allclose(ax.collections[0].get_segments()[2][:, 1], np.sin([0.1, 0.9]), 1e-3)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), [1, 0, 0])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["x", "y", "z"]


def test_curves_follow_the_median_on_the_grid(frames):
    ax = plot.component_curves(frames, components=[0], grid=[1.0, 2.0, 5.0])
    expected = [[1, np.cos(0.5)], [2, 0], [5, np.sin(0.5)]]
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), expected, atol=1e-4)


@pytest.mark.parametrize("by_column", [False, True])
def test_histograms_show_the_angles(frames, by_column):
    ax = plot.angle_histograms(frames, -frames[0, 0], by_column=by_column, bins=2)
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers]
    np.testing.assert_allclose(heights, [[1, 1], [2, 0]] if by_column else [[2, 0], [1, 1]])


def test_bad_arguments_are_named(frames):
    with pytest.raises(ValueError, match="components are 0 to 1"):
        plot.loadings(frames, component=2)
    with pytest.raises(ValueError, match=r"base must have shape \(3, 2\)"):
        plot.angle_histograms(frames, torch.eye(3))


def test_a_posterior_brings_its_names_and_grid_and_tables_are_matched_with_them(frames):
    names = ["price_$_per_$", "b", "c"]
    info = {"coords": {"point": names}, "grid": [1.0, 2.0, 5.0]}
    posterior = Posterior({"frame": frames}, dims={"frame": ("point", "component")}, info=info)
    truth = pd.DataFrame(frames[0, 0].cpu().numpy(), names)[::-1]
    ax = plot.loadings(posterior, truth=truth)
    ax.figure.canvas.draw()
    assert ax.get_xticklabels()[0].get_text() == r"price_\$_per_\$"
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), [1, 0, 0])
    for grid in (None, pd.Series(info["grid"], names)[::-1], pd.Series(info["grid"])):
        assert plot.component_curves(posterior, grid=grid).lines[-1].get_xdata().tolist() == [
            1,
            2,
            5,
        ]
    with pytest.raises(ValueError, match="'z' only in base"):
        plot.angle_histograms(posterior, truth.rename({"b": "z"}))


def test_any_site_is_shown(frames):
    def medians(ax):
        return ax.lines[-1].get_ydata()

    samples = {"basis": frames, "weights": 3 * frames[..., 0], "rate": frames[..., 0, 0]}
    dims, info = {"groups": ("wine", "x", "y")}, {"coords": {"wine": ["a", "b"], "x": list("uvw")}}
    expected = np.array([np.cos(0.5), 0, np.sin(0.5)])
    np.testing.assert_allclose(medians(plot.loadings(Posterior(samples))), expected, atol=1e-4)
    samples["groups"] = torch.stack([frames, -frames], 2)
    posterior = Posterior(samples, dims=dims, info=info)
    for site, factor in (("weights", 3), ("groups[0]", 1), ("groups[b]", -1)):
        for draw in (plot.component_curves, plot.loadings):
            ax = draw(posterior, site=site, **{"components": [0]} if draw != plot.loadings else {})
            np.testing.assert_allclose(medians(ax), factor * expected, atol=1e-3)
    assert ax.get_xticklabels()[0].get_text() == "u"
    assert len(plot.frames_on_sphere(posterior, site="groups").collections[0].get_offsets()) == 204
    assert len(plot.angle_histograms(posterior, frames[0, 0], site="basis").containers) == 2
    refusals = {None: "Pass site=", "rate": "no matrix", "groups": "one entry", "groups[c]": "'c'"}
    for site, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            plot.loadings(posterior, site=site)
