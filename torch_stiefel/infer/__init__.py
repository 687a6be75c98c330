"""Inference engines for any Pyro model with Stiefel sites."""

import torch_stiefel._utils.needs_pyro  # noqa: F401
from torch_stiefel._utils.moved import keep_for_pickles
from torch_stiefel.infer.density.reparam import StiefelReparam
from torch_stiefel.infer.mcmc.geodesic import GeodesicHMC
from torch_stiefel.infer.mcmc.sampler import sample
from torch_stiefel.infer.optim.guide import AutoStiefelNormal
from torch_stiefel.infer.optim.guide_sites import GuideSite
from torch_stiefel.infer.optim.mode import optimize
from torch_stiefel.infer.optim.variational.fit import approximate
from torch_stiefel.infer.results.diagnostics import effective_sample_size, rhat
from torch_stiefel.infer.results.evidence import Evidence, log_evidence
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.prior import sample_prior
from torch_stiefel.infer.results.summary import Summary

__all__ = [
    "AutoStiefelNormal",
    "Evidence",
    "GeodesicHMC",
    "Posterior",
    "StiefelReparam",
    "approximate",
    "effective_sample_size",
    "log_evidence",
    "optimize",
    "rhat",
    "sample",
    "sample_prior",
]

keep_for_pickles(f"{__name__}.geodesic", GeodesicHMC)
keep_for_pickles(f"{__name__}.posterior", Posterior)
keep_for_pickles(f"{__name__}.reparam", StiefelReparam)
keep_for_pickles(f"{__name__}.sampler", sample)
keep_for_pickles(f"{__name__}.summary", Summary)
keep_for_pickles(f"{__name__}.variational.guide", AutoStiefelNormal)
keep_for_pickles(f"{__name__}.variational.guide_sites", GuideSite)
