"""Estimators and tests for data that are frames or rotations."""

from torch_stiefel.stats.location import (
    k_sample_test,
    one_sample_test,
    paired_test,
    two_sample_test,
)
from torch_stiefel.stats.principal import principal_rotation
from torch_stiefel.stats.regions import AxesRegion, EigenvalueRegion, PoleRegion
from torch_stiefel.stats.results import HypothesisTest
from torch_stiefel.stats.rotations import RotationSummary, describe_rotations, mean_rotation
from torch_stiefel.stats.shape import bipolarity_test, spherical_symmetry_test
from torch_stiefel.stats.uniformity import rayleigh_test

__all__ = [
    "AxesRegion",
    "EigenvalueRegion",
    "HypothesisTest",
    "PoleRegion",
    "RotationSummary",
    "bipolarity_test",
    "describe_rotations",
    "k_sample_test",
    "mean_rotation",
    "one_sample_test",
    "paired_test",
    "principal_rotation",
    "rayleigh_test",
    "spherical_symmetry_test",
    "two_sample_test",
]
