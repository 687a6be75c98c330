"""Simulated data for the principal component models."""

import math

import torch

from torch_stiefel.distributions import StiefelUniform


def spiked_rows(rows, features, variances, dtype=torch.float64, frame=None):
    """Rows with covariance Q diag(variances) Qᵀ + I, and Q, which by default is uniform."""
    if frame is None:
        frame = StiefelUniform(features, len(variances), dtype=dtype).sample()
    scores = torch.randn(rows, len(variances), dtype=dtype) * frame.new_tensor(variances).sqrt()
    return scores @ frame.T + torch.randn(rows, features, dtype=dtype), frame


def with_gaps(data, share):
    """A copy with about this share of NaN, none of them in the first row."""
    gaps = torch.rand(data.shape) < share
    gaps[0] = False
    return data.masked_fill(gaps, math.nan)


class LargestTensor(torch.overrides.TorchFunctionMode):
    """Records the most entries of any tensor that a torch function returns within the block."""

    entries = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for part in result if isinstance(result, tuple) else [result]:
            if isinstance(part, torch.Tensor):
                self.entries = max(self.entries, part.numel())
        return result
