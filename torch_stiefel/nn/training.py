"""Operations on all the constrained weights of a model."""

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.parametrize import chains, remove
from torch_stiefel.nn import ranks
from torch_stiefel.nn.base import FrameMap
from torch_stiefel.nn.factored import FactoredLinear, LowRank
from torch_stiefel.nn.rotations import Places, rotated_tensors
from torch_stiefel.nn.ties import AnyModule
from torch_stiefel.nn.weight import Weight, weights_of


def all_weights(module: nn.Module, may_be_none: bool = False) -> dict[Weight, Places]:
    """Those in `module`, and who holds each."""
    weights: dict[Weight, Places] = {}
    for owner in module.modules():
        for name, weight in weights_of(owner).items():
            weights.setdefault(weight, []).append((owner, name))
    if not weights and not may_be_none:
        raise ValueError(
            f"{type(module).__name__} has no parametrised orthogonal weight. Register one with "
            "torch_stiefel.nn.orthogonal; frozen and converted weights no longer count."
        )
    return weights


def replace(places: Places, value: Tensor) -> None:
    """Drop the map and hold `value` instead: as a buffer, unless it is a `Parameter`."""
    for owner, name in places:
        remove(owner, name)
        if isinstance(value, nn.Parameter):
            setattr(owner, name, value)
        else:
            owner.register_buffer(name, value)


def reanchor(module: AnyModule, optimizer: torch.optim.Optimizer | None = None) -> AnyModule:
    """Centre each map on its present weight, which stays the same to rounding.

    Far from its base a map moves the weight less and less, and training stalls. This resets each
    parameter in place, so optimisers, `DistributedDataParallel` and FSDP2 stay attached, and
    drops its gradient. Call it after an optimiser step, on every rank.

    Args:
        module: A layer or a whole model.
        optimizer: If given, it forgets its state for these parameters (L-BFGS: all its state),
            which was gathered in the old coordinates. Pass it after a long stall. When
            re-anchoring often leave it out: each restart makes Adam take a full-sized step.

    Returns:
        `module`.
    """
    for weight in all_weights(module):
        weight.reanchor()
        weight.original.grad = weight.trained.grad = None
        if optimizer is not None:
            optimizer.state.pop(weight.trained, None)
    if isinstance(optimizer, torch.optim.LBFGS):  # It keeps one history for all parameters.
        optimizer.state.clear()
    return module


def freeze(module: AnyModule, *, factored: bool = False) -> AnyModule:
    """Replace each constrained weight by its present value, which needs no gradient.

    Outputs stay the same and no map runs any more. The state dict gets the plain layer's keys.
    Rotations are folded into the weights that they turn. Ties stay. Under FSDP2 call it on every
    rank.

    Args:
        module: A layer or a whole model, changed in place. Freeze a `copy.deepcopy` to go on
            training the original.
        factored: Keep the weight of a low-rank `torch.nn.Linear` as two parameters, `left`
            (out, rank) and `right` (rank, in), unless it is tied or has further parametrisations.

    Returns:
        `module`.
    """
    rotated = rotated_tensors(module)
    weights = all_weights(module, may_be_none=bool(rotated))
    sharded = [weight for weight in weights if ranks.is_sharded(weight.trained)]
    if any(not isinstance(weight.map, FrameMap) for weight in sharded) or any(
        ranks.is_sharded(one)
        for (owner, name), *_ in rotated
        for one in chains(owner)[name].parameters()
    ):
        raise ValueError(
            "A low-rank or rotated weight cannot be frozen into the shards of its parameters. Load "
            "plain_state_dict(model) into a model without the constraint instead."
        )
    for places in rotated:
        _fold(places)
    for weight, places in weights.items():
        if weight.group is not None:
            weight.group.discard(weight)
        if factored and _keep_factors(weight, *places[0]):
            continue
        with torch.inference_mode(False):
            value = weight.value()
        if weight in sharded:  # FSDP2 goes on gathering this parameter, so it must hold the value.
            weight.write(value)
            weight.trained.requires_grad_(False).grad = None
            value, weight.heirs = weight.original.requires_grad_(False), tuple(places)
        elif isinstance(weight.original, nn.Parameter):
            value = nn.Parameter(value, requires_grad=False)
        replace(places, value)
    return module


@torch.inference_mode(False)
@torch.no_grad()
def _fold(places: Places) -> None:
    owner, name = places[0]
    value, originals = getattr(owner, name), list(chains(owner)[name].parameters(recurse=False))
    replace(places, nn.Parameter(value, originals[0].requires_grad) if originals else value)


@torch.inference_mode(False)
@torch.no_grad()
def _keep_factors(weight: Weight, owner: nn.Module, name: str) -> bool:
    """Turn a low-rank `Linear` into a `FactoredLinear`, if that is what this is."""
    is_linear = type(owner).__bases__ == (nn.Linear,) and [*chains(owner)] == [name] == ["weight"]
    if not (is_linear and isinstance(weight.map, LowRank)) or weight.is_tied or len(weight) > 1:
        return False
    factors = [nn.Parameter(one.resolve_conj().contiguous(), False) for one in weight.factors()]
    remove(owner, name)
    owner.__class__ = FactoredLinear
    owner.left, owner.right = factors
    return True


def log_jacobian(module: nn.Module) -> Tensor:
    """The log density of the maps' coordinates when every orthogonal weight is uniform.

    Add it to a log density on the weights, taken against the uniform probability measure, to get
    one on the coordinates. `Cayley`, `Givens` and `Polar` each say what their coordinates are.

    Args:
        module: A layer or a whole model.

    Returns:
        A differentiable scalar, summed over all matrices, in at least float32.
    """
    terms = []
    for weight in all_weights(module):
        if not isinstance(weight.map, FrameMap):
            raise ValueError(
                f"{weight.label} has low rank, and such weights have no uniform distribution. Call "
                "log_jacobian on the orthogonal layers."
            )
        terms.append(weight.map.log_jacobian(weight.settled_parameter()).sum())
    first, *rest = terms
    return sum((term.to(first.device) for term in rest), first)
