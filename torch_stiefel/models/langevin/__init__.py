"""Bayesian models for observations that are frames or rotations.

`single` holds the model of one distribution and `mixture` that of many. They share the other files.
"""

from torch_stiefel._utils.moved import keep_for_pickles
from torch_stiefel.models.langevin.mixture import LangevinMixture
from torch_stiefel.models.langevin.priors import TruncatedExponential
from torch_stiefel.models.langevin.single.cones import Cones
from torch_stiefel.models.langevin.single.model import LangevinModel
from torch_stiefel.models.predictive_check import PredictiveCheck

__all__ = ["Cones", "LangevinMixture", "LangevinModel", "PredictiveCheck", "TruncatedExponential"]

keep_for_pickles(f"{__name__}.model", LangevinModel)
keep_for_pickles(f"{__name__}.summaries", Cones)
