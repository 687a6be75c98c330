import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from torch_stiefel import plot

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
