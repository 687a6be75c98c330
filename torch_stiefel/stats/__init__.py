"""Estimators and tests for data that are frames or rotations."""

from torch_stiefel.stats.axial import (
    AngularGaussianFit,
    BinghamFit,
    fit_angular_gaussian,
    fit_bingham,
)
from torch_stiefel.stats.folding import fold_rotations
from torch_stiefel.stats.langevin import LangevinFit, fit_langevin
from torch_stiefel.stats.location import (
    k_sample_test,
    one_sample_test,
    paired_test,
    two_sample_test,
)
from torch_stiefel.stats.medians import MedianRegion, median_rotation
from torch_stiefel.stats.outliers import Outliers, find_outliers
from torch_stiefel.stats.principal import principal_rotation
from torch_stiefel.stats.rank import rank_test
from torch_stiefel.stats.regions import AxesRegion, EigenvalueRegion, PoleRegion
from torch_stiefel.stats.results import HypothesisTest
from torch_stiefel.stats.rotations import RotationSummary, describe_rotations, mean_rotation
from torch_stiefel.stats.shape import bipolarity_test, spherical_symmetry_test
from torch_stiefel.stats.uniformity import rayleigh_test

__all__ = [
    "AngularGaussianFit",
    "AxesRegion",
    "BinghamFit",
    "EigenvalueRegion",
    "HypothesisTest",
    "LangevinFit",
    "MedianRegion",
    "Outliers",
    "PoleRegion",
    "RotationSummary",
    "bipolarity_test",
    "describe_rotations",
    "find_outliers",
    "fit_angular_gaussian",
    "fit_bingham",
    "fit_langevin",
    "fold_rotations",
    "k_sample_test",
    "mean_rotation",
    "median_rotation",
    "one_sample_test",
    "paired_test",
    "principal_rotation",
    "rank_test",
    "rayleigh_test",
    "spherical_symmetry_test",
    "two_sample_test",
]
