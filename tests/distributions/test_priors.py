import math

import pyro
import pytest
import torch
from pyro import poutine
from pyro.distributions import Laplace, Normal, VonMises
from pyro.infer.mcmc.util import initialize_model
from scipy import stats

from tests.support.montecarlo import assert_mean, standard_error
from torch_stiefel.distributions import (
    MatrixAngularGaussian,
    correlated_rows_prior,
    givens_prior,
    horseshoe_prior,
    normal_gamma_prior,
    polar_prior,
)
from torch_stiefel.geometry import frame_to_angles
from torch_stiefel.geometry.frames import orthonormality_residual


def one():
    return torch.ones((), dtype=torch.float64)


def factor():
    return torch.ones(5, 5, dtype=torch.float64).tril()


PRIORS = {
    "polar": lambda: polar_prior("frame", Laplace(0 * one(), 1).expand((5, 2))),
    "normal-gamma": lambda: normal_gamma_prior("frame", 5, 2, dtype=torch.float64),
    "normal-gamma with rows": lambda: normal_gamma_prior("frame", 5, 2, row_factor=factor()),
    "correlated": lambda: correlated_rows_prior("frame", factor()[:, :3], 2),
    "givens": lambda: givens_prior("frame", 5, 2, VonMises(0 * one(), 3 * one())),
    "horseshoe": lambda: horseshoe_prior("frame", 5, 2, dtype=torch.float64),
}


def draw(prior, count):
    def model():
        with pyro.plate("draws", count):
            prior()

    return {
        name: site["value"]
        for name, site in poutine.trace(model).get_trace().nodes.items()
        if site["type"] == "sample"
    }


@pytest.mark.parametrize("name", PRIORS)
def test_gives_frames_in_a_plate_and_a_density_that_vmaps(name):
    frames = draw(PRIORS[name], 3)["frame"]
    assert (frames.shape, frames.dtype) == ((3, 5, 2), torch.float64)
    assert orthonormality_residual(frames).max() < 1e-13

    def model():
        pyro.factor("tilt", 5 * PRIORS[name]()[0, 1])

    def log_joint(values):
        trace = poutine.trace(poutine.condition(model, values)).get_trace()
        return trace.log_prob_sum()

    nodes = poutine.trace(model).get_trace().nodes
    start = {name: nodes[name]["value"] + 0.1 for name in initialize_model(model)[0]}
    names = list(start)

    def energies(*values):
        with pyro.validation_enabled(False):
            return torch.vmap(log_joint)(dict(zip(names, values, strict=True)))

    values = [torch.stack([x, x / 2]).requires_grad_() for x in start.values()]
    torch.testing.assert_close(energies(*values)[0], log_joint(start))
    assert torch.autograd.gradcheck(energies, values, fast_mode=True)


def test_correlated_rows_have_the_angular_gaussian_distribution():
    frames = draw(lambda: correlated_rows_prior("frame", factor(), 2), 10000)["frame"]
    # The mean of 1 / density is 1 only if the frames have that density.
    mild = torch.eye(5).double() + 0.2 * factor()
    near = draw(lambda: correlated_rows_prior("frame", mild, 2), 10000)["frame"]
    assert_mean((-MatrixAngularGaussian(mild @ mild.T, 2).log_prob(near)).exp(), 1.0)
    theirs = MatrixAngularGaussian(factor() @ factor().T, 2).sample((10000,))
    projectors = theirs @ theirs.mT
    assert_mean(frames @ frames.mT, projectors.mean(0), standard_error(projectors))


def test_normal_gamma_frames_inherit_their_entries_distribution():
    n, shape = 4000, 0.5
    frames = draw(lambda: normal_gamma_prior("frame", n, 2, shape=shape, dtype=torch.float64), 20)[
        "frame"
    ]
    # E|√v z| = √(2/π) Γ(shape + 1/2) / (Γ(shape) √shape), against 0.80 for a uniform frame.
    expected = math.sqrt(2 / math.pi / shape) * math.gamma(shape + 0.5) / math.gamma(shape)
    assert_mean(math.sqrt(n) * frames.abs().mean(1).flatten(), expected)


def test_givens_prior_puts_its_distribution_on_the_angles():
    sites = draw(lambda: givens_prior("frame", 4, 2, Normal(0 * one(), 0.2)), 10)
    torch.testing.assert_close(frame_to_angles(sites["frame"]), sites["frame_angles"])


@pytest.mark.parametrize("global_scale", [0.01, 5.0])
def test_horseshoe_angles_are_truncated_normal_given_their_scales(global_scale):
    sites = draw(
        lambda: horseshoe_prior(
            "frame", 3, 2, global_scale=global_scale, slab_scale=2.0, dtype=torch.float64
        ),
        3000,
    )
    spike = (sites["frame_global"][:, None] * sites["frame_local"]).square()
    slab = sites["frame_slab"][:, None]
    scale = (slab * spike / (slab + spike)).sqrt().cpu().numpy()
    limit = [math.pi, math.pi / 2, math.pi] / scale
    levels = stats.truncnorm.cdf(
        frame_to_angles(sites["frame"]).cpu().numpy() / scale, -limit, limit
    )
    assert stats.kstest(levels.ravel(), "uniform").pvalue > 1e-5
    assert_mean(1 / slab, 1 / 2.0**2)
    assert_mean((sites["frame_global"] < global_scale).double(), 0.5)


def test_bad_arguments_name_their_remedy():
    with pytest.raises(ValueError, match="expand"):
        polar_prior("frame", Normal(0.0, 1.0))
    with pytest.raises(ValueError, match="has 5 angles"):
        givens_prior("frame", 4, 2, Normal(torch.zeros(4), 1.0))
    with pytest.raises(ValueError, match="positive"):
        normal_gamma_prior("frame", 4, 2, shape=0)
    with pytest.raises(ValueError, match="positive"):
        horseshoe_prior("frame", 4, 2, slab_df=-1)
    with pytest.raises(ValueError, match="at least p"):
        correlated_rows_prior("frame", torch.ones(5, 1), 2)
