"""The old home of `climb`."""

from torch_stiefel.infer.optim.lbfgs import _MAX_STEPS, climb

__all__ = ["_MAX_STEPS", "climb"]
