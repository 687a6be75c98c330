import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from torch_stiefel import plot
from torch_stiefel.infer import Posterior
from torch_stiefel.models import Network

FRAME = [[1.0, 0.0], [0.0, 0.6], [0.0, 0.8]]
PAIRS = [[1, 0], [2, 0], [2, 1]]


def draw(edges):
    return plot.latent_positions(torch.tensor(FRAME), torch.tensor([4.0, -25.0]), edges=edges)


@pytest.mark.parametrize("kind", [torch.tensor, np.array, list])
def test_edges_join_the_scaled_positions(kind):
    lines, points = draw(kind(np.transpose(PAIRS).tolist())).collections
    plt.close("all")
    positions = np.array([[2, 0], [0, 3], [0, 4]])
    np.testing.assert_allclose(points.get_offsets(), positions, atol=1e-6)
    np.testing.assert_allclose(lines.get_segments(), positions[PAIRS], atol=1e-6)


@pytest.mark.parametrize(
    ("edges", "message"),
    [(PAIRS, "Transpose"), ([[0], [3]], "from 0 to 2"), ([["a"], ["b"]], "row numbers")],
)
def test_other_lists_of_edges_are_refused(edges, message):
    with pytest.raises(ValueError, match=message):
        draw(edges)


def test_a_posterior_of_rank_one_is_drawn_with_its_names_as_plain_text():
    names = ["price_$_per_$", "b", "c"]
    samples = {"frame": torch.tensor([0.8, 0.0, 0.6]).view(1, 1, 3, 1).expand(1, 2, 3, 1)}
    samples["eigenvalues"] = torch.full((1, 2, 1), 25.0)
    posterior = Posterior(samples, info={"coords": {"node": names}})
    ax = plot.latent_positions(posterior, edges=Network([("c", "b")]))
    ax.figure.canvas.draw()
    plt.close("all")
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[4, 2], [0, 0], [3, 1]])
    np.testing.assert_allclose(ax.collections[0].get_segments(), [[[0, 0], [3, 1]]])
    assert {text.get_text().replace("\\", "") for text in ax.texts} == set(names)


def test_any_models_sites_can_be_named():
    samples = {"places": torch.tensor(FRAME)[None, None], "sizes": torch.tensor([[[4.0, 25.0]]])}
    posterior = Posterior(samples, dims={"places": ("firm",)}, info={"coords": {"firm": [*"abc"]}})
    for scales, expected in (("sizes", [[2, 0], [0, 3], [0, 4]]), (None, FRAME)):
        ax = plot.latent_positions(posterior, scales, site="places")
        np.testing.assert_allclose(ax.collections[0].get_offsets(), expected, atol=1e-6)
        assert {text.get_text() for text in ax.texts} == set("abc")
    plt.close("all")
    with pytest.raises(ValueError, match="name your own sites"):
        plot.latent_positions(posterior)


def test_two_kinds_of_node_share_the_axes():
    frames = np.array(FRAME), np.eye(2)
    ax = plot.latent_positions(frames, np.array([4.0, 25.0]), edges=[[2], [1]])
    plt.close("all")
    lines, senders, receivers = ax.collections
    assert len(senders.get_offsets()) == 3 and receivers.get_offsets().tolist() == [[2, 0], [0, 5]]
    np.testing.assert_allclose(lines.get_segments(), [[[0, 4], [0, 5]]])
