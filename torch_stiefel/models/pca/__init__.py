"""Bayesian principal components: dense, sparse and functional."""

from torch_stiefel.models.pca.functional import FunctionalPCA
from torch_stiefel.models.pca.ppca import PPCA
from torch_stiefel.models.pca.sparse import SparsePPCA

__all__ = ["PPCA", "FunctionalPCA", "SparsePPCA"]
