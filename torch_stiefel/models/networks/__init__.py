"""Low-rank models of networks: Hoff's (2009) eigenmodel, and its directed twin."""

from torch_stiefel.models.networks.bilinear import BilinearModel
from torch_stiefel.models.networks.eigenmodel import Eigenmodel
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes import Outcome

__all__ = ["BilinearModel", "Eigenmodel", "Network", "Outcome"]
