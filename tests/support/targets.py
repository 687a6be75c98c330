"""Small models whose posteriors are known, and a quiet way to sample them."""

import math
import warnings

import pyro
import torch
from scipy import integrate

from torch_stiefel import ConvergenceWarning, infer
from torch_stiefel.distributions import StiefelUniform

DOUBLE = {"dtype": torch.float64}


def tilted(parameter, special=False):
    """A model of one site "q" with density proportional to exp tr(parameterᵀ q)."""

    def model():
        distribution = StiefelUniform(*parameter.shape, special=special, dtype=parameter.dtype)
        pyro.factor("tilt", (pyro.sample("q", distribution) * parameter).sum((-2, -1)))

    return model


def short_sample(model, *args, **options):
    """`infer.sample` with many short chains, which cost little more than one."""
    settings = {
        "num_warmup": 100,
        "num_samples": 40,
        "num_chains": 40,
        "seed": 0,
        "progress": False,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Chains this short always get one.
        return infer.sample(model, *args, **settings | options)


def mean_polar_angle(concentration):
    """E arccos(μᵀx) for the von Mises–Fisher distribution on the ordinary sphere, by quadrature."""

    def moment(power):
        def density(angle):
            return angle**power * math.sin(angle) * math.exp(concentration * (math.cos(angle) - 1))

        return integrate.quad(density, 0, math.pi, points=[0.05, 0.3])[0]

    return moment(1) / moment(0)


def regression(x, y, prior_scale=1.0):
    slope = pyro.sample(
        "slope", pyro.distributions.Normal(torch.zeros(x.shape[1:]), prior_scale).to_event(1)
    )
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pyro.distributions.Normal(x @ slope, 1.0), obs=y)
