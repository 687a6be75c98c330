"""Maps from Euclidean coordinates to frames, as `torch.distributions` transforms.

For each map, `log_abs_det_jacobian(x, Q)` is the log density of x when Q is uniform.
"""

from torch_stiefel.transforms.cayley import CayleyTransform, GrassmannCayleyTransform
from torch_stiefel.transforms.givens import GivensTransform
from torch_stiefel.transforms.jacobian import autograd_log_jacobian
from torch_stiefel.transforms.polar import PolarTransform

__all__ = [
    "CayleyTransform",
    "GivensTransform",
    "GrassmannCayleyTransform",
    "PolarTransform",
    "autograd_log_jacobian",
]
