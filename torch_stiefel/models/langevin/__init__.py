"""Bayesian models for observations that are frames."""

from torch_stiefel.models.langevin.mixture import LangevinMixture
from torch_stiefel.models.langevin.model import LangevinModel
from torch_stiefel.models.langevin.predictive import PredictiveCheck
from torch_stiefel.models.langevin.priors import TruncatedExponential
from torch_stiefel.models.langevin.summaries import Cones

__all__ = ["Cones", "LangevinMixture", "LangevinModel", "PredictiveCheck", "TruncatedExponential"]
