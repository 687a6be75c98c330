"""Uniform frames for the tests that must run without Pyro."""

import torch

from torch_stiefel.geometry.frames import uniform_frames


def haar(n, p, *, special=False, dtype=torch.float64, batch=()):
    return uniform_frames(torch.randn(*batch, n, p, dtype=dtype), special)
