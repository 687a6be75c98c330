import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from tests.support.orientations import uniform_frames
from torch_stiefel.infer import Posterior
from torch_stiefel.models import Cones
from torch_stiefel.plot.clusters import co_clustering
from torch_stiefel.plot.sphere import frames_on_sphere


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def vectors(coordinates):
    longitude, latitude = np.asarray(coordinates).T
    flat = np.cos(latitude)
    return np.stack([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)], -1)


def test_points_and_cones_are_drawn_where_they_lie():
    frames, axes = uniform_frames(9, 3, 2), torch.tensor([[-1.0, 0], [0, 0.6], [0, 0.8]])
    ax = frames_on_sphere(frames, predictive=Cones(axes, torch.tensor([0.4, 0.2]), 0.9))
    for column, angle in enumerate([0.4, 0.2]):
        drawn = vectors(ax.collections[column].get_offsets())
        np.testing.assert_allclose(drawn, frames[..., column].cpu(), atol=1e-12)
        outline = ax.lines[column].get_xydata()
        cosines = vectors(outline) @ axes[:, column].cpu().numpy()
        np.testing.assert_allclose(cosines[np.isfinite(cosines)], np.cos(angle), atol=1e-6)
        assert np.nanmax(np.abs(np.diff(outline[:, 0]))) < 0.1
    with pytest.raises(ValueError, match="3 rows"):
        frames_on_sphere(uniform_frames(9, 4, 2))


def test_posteriors_are_drawn_and_labels_stay_text():
    frames, names = uniform_frames(40, 3, 2), ("price_$_per_$", "_hidden")
    posterior = Posterior({"frame": frames[None], "concentration": torch.ones(1, 40, 2)})
    ax = frames_on_sphere(posterior, credible=posterior, predictive=posterior, names=names)
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 4
    np.testing.assert_allclose(vectors(ax.collections[1].get_offsets()), frames[..., 1].cpu())
    info = {"coords": {"observation": [*names, "c"]}}
    clusters = Posterior({"assignments": torch.tensor([[[0, 1, 0]]])}, info=info)
    ax = co_clustering(clusters)
    ax.figure.canvas.draw()
    assert ax.get_xticklabels()[1].get_text() != "_hidden"  # The other two share a block.
    for groups in (clusters, ["x", "y", "x"]):
        first, second, third = (
            frames_on_sphere(frames[:3], groups=groups).collections[0].get_facecolors().tolist()
        )
        assert first == third != second


def test_sorting_makes_blocks():
    labels = torch.tensor([0, 1, 2, 0, 1, 2, 0])
    matrix = (labels[:, None] == labels).float()
    shown = co_clustering(matrix).images[0].get_array()
    assert np.diagonal(shown, 1).sum() == 4
    np.testing.assert_array_equal(
        co_clustering(matrix, sort=False).images[0].get_array(), matrix.cpu()
    )
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        co_clustering(2 * matrix)
