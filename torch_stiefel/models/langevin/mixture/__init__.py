"""Frames from a Dirichlet process mixture: the model, its Markov chain and its variational fit."""

from torch_stiefel.models.langevin.mixture.model import LangevinMixture

__all__ = ["LangevinMixture"]
