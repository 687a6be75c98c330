"""Pictures. Each function takes `ax=None` and returns matplotlib axes."""

from torch_stiefel.plot.clusters import co_clustering
from torch_stiefel.plot.network import latent_positions
from torch_stiefel.plot.sphere import frames_on_sphere

__all__ = ["co_clustering", "frames_on_sphere", "latent_positions"]
