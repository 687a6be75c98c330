"""Laws on frames. Every `log_prob` is a density against the uniform probability measure."""

from torch_stiefel.distributions.uniform import StiefelUniform

__all__ = ["StiefelUniform"]
