"""Operations on all the orthogonal weights of a model."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.parametrize import chains, remove
from torch_stiefel.nn.base import FrameMap
from torch_stiefel.nn.layers import AnyModule


class OrthogonalWeight(NamedTuple):
    """The tensor `owner.name`, which `map` computes from `parameter`."""

    owner: nn.Module
    name: str
    map: FrameMap
    parameter: Tensor

    def replace(self, value: Tensor) -> None:
        """Drop the map and hold `value` instead: as a buffer, unless it is a `Parameter`."""
        remove(self.owner, self.name)
        if isinstance(value, nn.Parameter):
            setattr(self.owner, self.name, value)
        else:
            self.owner.register_buffer(self.name, value)


def orthogonal_weights(module: nn.Module) -> list[OrthogonalWeight]:
    """Those of `module` and its submodules. It is an error if there are none."""
    weights = [
        OrthogonalWeight(owner, name, chain[0], chain.original)
        for owner in module.modules()
        for name, chain in chains(owner).items()
        if isinstance(chain[0], FrameMap)
    ]
    if not weights:
        raise ValueError(
            f"{type(module).__name__} has no parametrised orthogonal weight. Register one with "
            "torch_stiefel.nn.orthogonal; frozen and converted weights no longer count."
        )
    return weights


def reanchor(module: AnyModule, optimizer: torch.optim.Optimizer | None = None) -> AnyModule:
    """Centre each map on its present weight, which stays the same to rounding.

    Far from its base a map moves the weight less and less, and training stalls. This sets each
    parameter to zero in place, so optimisers and `DistributedDataParallel` stay attached, and
    drops its gradient. Call it after an optimiser step, on every rank.

    Args:
        module: A layer or a whole model.
        optimizer: If given, it forgets its state for these parameters (L-BFGS: all its state),
            which was gathered in the old coordinates. Pass it after a long stall. When
            re-anchoring often leave it out: each restart makes Adam take a full-sized step.

    Returns:
        `module`.
    """
    for weight in orthogonal_weights(module):
        weight.map.reanchor(weight.parameter)
        weight.parameter.grad = None
        if optimizer is not None:
            optimizer.state.pop(weight.parameter, None)
    if isinstance(optimizer, torch.optim.LBFGS):  # It keeps one history for all parameters.
        optimizer.state.clear()
    return module


def freeze(module: AnyModule) -> AnyModule:
    """Replace each orthogonal weight by its present value, which needs no gradient.

    Outputs stay the same and no map runs any more. The state dict gets the plain layer's keys.

    Args:
        module: A layer or a whole model, changed in place. Freeze a `copy.deepcopy` to go on
            training the original.

    Returns:
        `module`.
    """
    for weight in orthogonal_weights(module):
        with torch.no_grad():
            value = getattr(weight.owner, weight.name).detach()
        is_parameter = isinstance(weight.parameter, nn.Parameter)
        weight.replace(nn.Parameter(value, requires_grad=False) if is_parameter else value)
    return module


def log_jacobian(module: nn.Module) -> Tensor:
    """The log density of the maps' coordinates when every orthogonal weight is uniform.

    Add it to a log density on the weights, taken against the uniform probability measure, to get
    one on the coordinates. `Cayley`, `Givens` and `Polar` each say what their coordinates are.

    Args:
        module: A layer or a whole model.

    Returns:
        A differentiable scalar, summed over all matrices, in at least float32.
    """
    first, *rest = (one.map.log_jacobian(one.parameter).sum() for one in orthogonal_weights(module))
    return sum((term.to(first.device) for term in rest), first)
