"""Ready Bayesian models. Each is a plain Pyro model with one more method, `fit`."""

import torch_stiefel._utils.needs_pyro  # noqa: F401
from torch_stiefel._utils.moved import keep_for_pickles
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.langevin import (
    Cones,
    LangevinMixture,
    LangevinModel,
    PredictiveCheck,
    TruncatedExponential,
)
from torch_stiefel.models.networks import BilinearModel, Eigenmodel, Network, Outcome
from torch_stiefel.models.networks.network import Dyads
from torch_stiefel.models.pca import PPCA, FunctionalPCA, SparsePPCA
from torch_stiefel.models.rank_selection import RankSelection, select_rank

__all__ = [
    "PPCA",
    "BilinearModel",
    "Cones",
    "Eigenmodel",
    "FunctionalPCA",
    "LangevinMixture",
    "LangevinModel",
    "Network",
    "Outcome",
    "PredictiveCheck",
    "RankSelection",
    "ReadyModel",
    "SparsePPCA",
    "TruncatedExponential",
    "select_rank",
]

keep_for_pickles("torch_stiefel.models.eigenmodel.model", Eigenmodel)
keep_for_pickles("torch_stiefel.models.eigenmodel.network", Network, Dyads)
