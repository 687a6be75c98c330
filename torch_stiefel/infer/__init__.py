"""Inference engines for any Pyro model with Stiefel sites."""

from torch_stiefel.infer.diagnostics import effective_sample_size, rhat
from torch_stiefel.infer.geodesic import GeodesicHMC
from torch_stiefel.infer.posterior import Posterior
from torch_stiefel.infer.reparam import StiefelReparam
from torch_stiefel.infer.sampler import sample
from torch_stiefel.infer.variational.guide import AutoStiefelNormal

__all__ = [
    "AutoStiefelNormal",
    "GeodesicHMC",
    "Posterior",
    "StiefelReparam",
    "effective_sample_size",
    "rhat",
    "sample",
]
