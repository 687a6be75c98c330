"""Distributions on frames. Every density is against the uniform probability measure."""

import torch_stiefel._utils.needs_pyro  # noqa: F401
from torch_stiefel.distributions.angular_gaussian import MatrixAngularGaussian
from torch_stiefel.distributions.base import FrameDistribution
from torch_stiefel.distributions.bingham import Bingham, MatrixBingham
from torch_stiefel.distributions.bingham_langevin import BinghamLangevin
from torch_stiefel.distributions.cayley_normal import CayleyNormal
from torch_stiefel.distributions.fisher import MatrixFisher
from torch_stiefel.distributions.givens_priors import givens_prior, horseshoe_prior
from torch_stiefel.distributions.grassmann import GrassmannUniform
from torch_stiefel.distributions.langevin import MatrixLangevin
from torch_stiefel.distributions.polar_priors import (
    correlated_rows_prior,
    normal_gamma_prior,
    polar_prior,
)
from torch_stiefel.distributions.uniform import StiefelUniform
from torch_stiefel.distributions.von_mises_fisher import VonMisesFisher

__all__ = [
    "Bingham",
    "BinghamLangevin",
    "CayleyNormal",
    "FrameDistribution",
    "GrassmannUniform",
    "MatrixAngularGaussian",
    "MatrixBingham",
    "MatrixFisher",
    "MatrixLangevin",
    "StiefelUniform",
    "VonMisesFisher",
    "correlated_rows_prior",
    "givens_prior",
    "horseshoe_prior",
    "normal_gamma_prior",
    "polar_prior",
]
