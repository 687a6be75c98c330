"""Samples of orientations with known moments, and the vectorcardiogram data."""

import numpy as np
import torch

from tests.support.montecarlo import Z_LIMIT


def dirichlet_quaternions(shape, weights, axes=None):
    """Quaternions whose squares are Dirichlet, so E[qqᵀ] has eigenvalues weights / Σ weights."""
    weights = torch.tensor(weights, dtype=torch.float64)
    squares = torch.distributions.Dirichlet(weights).sample(shape)
    quaternions = squares.sqrt() * (2 * torch.randint(2, squares.shape) - 1)
    return quaternions if axes is None else quaternions @ axes.mT


def uniform_frames(*shape, special=False):
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=torch.float64), full_matrices=False)
    frames = left @ right
    if special:
        frames[..., 0] *= frames.det().unsqueeze(-1)
    return frames


def assert_rate(events, rate):
    """Independent events occur at this rate, to within the binomial error."""
    events = torch.as_tensor(events).double()
    error = (rate * (1 - rate) / len(events)) ** 0.5
    assert abs(events.mean() - rate) < Z_LIMIT * error, f"rate {events.mean():.4f}, not {rate}"


def vectorcardiogram(data_file):
    """The group (1 to 4) of each child, and the Frank and McFee frames."""
    table = torch.tensor(np.loadtxt(data_file("vectorcardiogram.csv"), delimiter=",", skiprows=1))
    frank, mcfee = (table[:, start : start + 6].unflatten(1, (2, 3)).mT for start in (2, 11))
    return table[:, 1], frank, mcfee
