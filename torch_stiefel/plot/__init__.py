"""Pictures. Each function takes `ax=None` and returns matplotlib axes."""

from torch_stiefel.plot.clusters import co_clustering
from torch_stiefel.plot.components import angle_histograms, component_curves, loadings
from torch_stiefel.plot.network import latent_positions
from torch_stiefel.plot.ranks import rank_selection
from torch_stiefel.plot.sphere import frames_on_sphere

__all__ = [
    "angle_histograms",
    "co_clustering",
    "component_curves",
    "frames_on_sphere",
    "latent_positions",
    "loadings",
    "rank_selection",
]
