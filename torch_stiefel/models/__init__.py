"""Ready Bayesian models. Each is a plain Pyro model with one more method, `fit`."""

import torch_stiefel._needs_pyro  # noqa: F401
from torch_stiefel.models.eigenmodel.model import Eigenmodel
from torch_stiefel.models.eigenmodel.network import Network
from torch_stiefel.models.langevin import (
    Cones,
    LangevinMixture,
    LangevinModel,
    PredictiveCheck,
    TruncatedExponential,
)
from torch_stiefel.models.pca import PPCA, FunctionalPCA, SparsePPCA
from torch_stiefel.models.rank_selection import RankSelection, select_rank

__all__ = [
    "PPCA",
    "Cones",
    "Eigenmodel",
    "FunctionalPCA",
    "LangevinMixture",
    "LangevinModel",
    "Network",
    "PredictiveCheck",
    "RankSelection",
    "SparsePPCA",
    "TruncatedExponential",
    "select_rank",
]
