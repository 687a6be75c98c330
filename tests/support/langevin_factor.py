"""A uniform prior times a Langevin factor: a model whose evidence and mean are known exactly."""

import pyro
import torch

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.special import log_langevin_normalizer


def langevin_factor(parameter, special=False):
    n, p = parameter.shape
    frame = pyro.sample("frame", StiefelUniform(n, p, special=special, dtype=parameter.dtype))
    pyro.factor("tilt", (parameter * frame).sum((-2, -1)))


def log_evidence(parameter):
    concentration = torch.linalg.svdvals(parameter.double())
    return log_langevin_normalizer(concentration, len(parameter)).item()
