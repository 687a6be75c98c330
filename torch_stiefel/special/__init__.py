"""Bessel functions and normalising constants, batched and differentiable."""

from torch_stiefel.special.bessel import log_bessel_i
from torch_stiefel.special.bingham import log_bingham_normalizer
from torch_stiefel.special.langevin import log_fisher_normalizer, log_langevin_normalizer
from torch_stiefel.special.matrix_bingham import log_matrix_bingham_normalizer

__all__ = [
    "log_bessel_i",
    "log_bingham_normalizer",
    "log_fisher_normalizer",
    "log_langevin_normalizer",
    "log_matrix_bingham_normalizer",
]
