"""The small inputs from which a case builds its calls, and the register of cases."""

import dataclasses

import torch

from torch_stiefel.geometry import polar, quaternion_to_rotation
from torch_stiefel.infer import Posterior

CASES = {}
SHORT_RUN = {"num_warmup": 2, "num_samples": 4, "num_chains": 2, "seed": 0, "progress": False}


@dataclasses.dataclass
class Case:
    run: object
    names: tuple
    needs_values: bool


def case(*names, needs_values=False):
    """Register a function from `Inputs` to results, as the case of these public names."""

    def register(run):
        CASES.setdefault(run.__name__, Case(run, (), needs_values)).names += names
        return run

    return register


class Inputs:
    """Tensors of one dtype and device. Their values are the same on every device.

    Without `trains`, a case itself takes no gradient and runs no layer, as modes would affect.
    """

    def __init__(self, device, dtype=torch.float64, trains=True):
        self.like, self.trains = {"dtype": dtype, "device": device}, trains

    def _moved(self, value):
        return value.to(**self.like)

    def normal(self, *shape):
        return self._moved(_noise(*shape))

    def leaf(self, *shape):
        return self.normal(*shape).requires_grad_(self.trains)

    def tensor(self, values):
        return torch.tensor(values, **self.like)

    def frames(self, *shape):
        """Scattered about the first columns of the identity."""
        eye = torch.eye(*shape[-2:], dtype=torch.float64, device="cpu")
        return self._moved(polar(0.2 * _noise(*shape) + eye))

    def rotations(self, count):
        quaternions = 0.2 * _noise(count, 4)
        quaternions[:, -1] += 1
        return self._moved(quaternion_to_rotation(quaternions))

    def covariance(self, n):
        root = _noise(n, 3 * n)
        return self._moved(root @ root.mT / n)

    def adjacency(self, n):
        lower = (_noise(n, n) > 0.3).tril(-1)
        return self._moved(lower | lower.mT)


def _noise(*shape):
    return torch.randn(shape, dtype=torch.float64, device="cpu")


def with_gradient(result, *leaves):
    return result, torch.autograd.grad(result.sum(), leaves) if leaves[0].requires_grad else None


def tensors_in(result):
    """Every tensor in nested containers, dataclasses, modules and posteriors."""
    if isinstance(result, torch.Tensor):
        return [result]
    if isinstance(result, Posterior):
        result = [result.samples, result.stats]
    elif isinstance(result, torch.nn.Module):
        result = result.state_dict()
    elif dataclasses.is_dataclass(result):
        result = vars(result)
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return [tensor for part in result for tensor in tensors_in(part)]
    return []
