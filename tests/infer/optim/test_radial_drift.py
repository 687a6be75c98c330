"""A step of a tall frame must not throw its first rows about."""

from functools import partial

import pyro
import torch

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.variational.ascent import Iterate, remove_radial_drift
from torch_stiefel.infer.optim.variational.gaussian import Gaussian


def test_a_common_drift_moves_the_first_rows_no_more_than_the_others():
    distribution = StiefelUniform(10000, 2, dtype=torch.float64)
    frame = distribution.sample()
    centre = Centre.of(Space.of(partial(pyro.sample, "frame", distribution)), {"frame": frame})
    scale = torch.full_like(centre.position, 1e-3)
    gaussian = Gaussian(centre, scale, scale.new_empty(len(scale), 0))
    optimiser = Iterate.at_rest(gaussian).optimiser
    # Noise of one standard deviation, and an outward bias of a third of that.
    optimiser.velocity[0, 1:] = (torch.randn_like(frame) + 30 * frame)[2:].flatten()

    def first_over_others():
        moved = centre.moved(0.1 * scale * optimiser.velocity[0]).values["frame"]
        return (moved - frame)[:2].abs().max() / (moved - frame)[2:].abs().max()

    assert first_over_others() > 3
    remove_radial_drift(optimiser, gaussian)
    assert first_over_others() < 1
