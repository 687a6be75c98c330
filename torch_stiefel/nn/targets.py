"""Constraining many weights of a model at once."""

import re
from collections.abc import Iterable, Iterator

from torch import nn

from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.warnings import warn
from torch_stiefel.nn._nearest import check_values, check_weight
from torch_stiefel.nn.adapters import adopt_adapters
from torch_stiefel.nn.base import FrameMap
from torch_stiefel.nn.groups import map_together
from torch_stiefel.nn.layers import orthogonal
from torch_stiefel.nn.layout import Layout
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.nn.owners import CONVOLUTIONS, check_plain_weight
from torch_stiefel.nn.ties import AnyModule
from torch_stiefel.nn.weight import weights_of


def constrain(
    model: AnyModule,
    targets: Iterable[str] | str,
    method: str = "cayley",
    *,
    name: str = "weight",
    blocks: int = 1,
    stack: bool | None = None,
) -> AnyModule:
    """Keep many weights orthonormal, and map those of equal shape together.

    Each becomes what `orthogonal` makes it, with the same parameter and keys. But a forward pass of
    `model` runs the map once for each shape, however many weights there are and however often they
    are read. A weight that is already orthogonal keeps its map, and joins in.

    Args:
        model: Changed in place.
        targets: The ends of module names, such as `["q_proj", "mlp.0"]`. One string may also be a
            regular expression for the whole name. A `ModuleDict` or `ModuleList` stands for the
            modules in it.
        method: `"cayley"`, `"cholesky"`, `"givens"` or `"polar"`.
        name: As for `orthogonal`.
        blocks: As for `orthogonal`.
        stack: As for `orthogonal`.

    Returns:
        `model`.
    """
    check_choice("method", method, tuple(METHODS))
    layers = _targeted(model, targets)
    for path, layer in layers.items():
        try:
            _check(layer, name, blocks, stack)
        except (TypeError, ValueError) as error:
            raise type(error)(f"Nothing was constrained, because of {path!r}. {error}") from error
    for layer in layers.values():
        if name not in weights_of(layer):  # It may be tied to an earlier one.
            orthogonal(layer, name, method=method, blocks=blocks, stack=stack)
    map_together(model, [weights_of(layer)[name] for layer in layers.values()])
    adopt_adapters(model)
    return model


def _targeted(model: nn.Module, targets: Iterable[str] | str) -> dict[str, nn.Module]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
    pattern, ends = (targets, [targets]) if isinstance(targets, str) else (None, list(targets))
    if not all(isinstance(end, str) for end in ends):
        raise TypeError('targets must be the ends of module names, such as ["q_proj", "v_proj"].')
    layers: dict[str, nn.Module] = {}
    unused = set(ends)
    for path, module in model.named_modules(remove_duplicate=False):
        found = {end for end in ends if f".{path}".endswith(f".{end}")}
        is_ours = ".parametrizations." in f".{path}."
        if not is_ours and (found or (pattern and re.fullmatch(pattern, path))):
            layers.update(_layers_in(path, module))
            unused -= found or {pattern}
    if not layers:
        names = {path.rpartition(".")[2] for path, one in model.named_modules() if _has_weight(one)}
        raise ValueError(
            f"No module's name ends in {ends}. Those of layers end in {sorted(names)}."
        )
    if unused:
        warn(f"No module's name ends in {sorted(unused)}. The others are constrained.", UserWarning)
    return layers


def _has_weight(module: nn.Module) -> bool:
    return next(module.parameters(recurse=False), None) is not None


def _layers_in(path: str, module: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    if isinstance(module, nn.ModuleDict | nn.ModuleList):
        for key, child in module.named_children():
            yield from _layers_in(f"{path}.{key}", child)
    else:
        yield path, module


def _check(layer: nn.Module, name: str, blocks: int, stack: bool | None) -> None:
    if name in weights_of(layer) and isinstance(weights_of(layer)[name].map, FrameMap):
        return
    check_plain_weight(layer, name)
    weight = getattr(layer, name)
    check_weight(weight)
    check_values(weight, weight.dtype)
    is_stack = not isinstance(layer, CONVOLUTIONS) if stack is None else stack
    Layout.of(tuple(weight.shape), blocks, is_stack)
