"""Drawing from a distribution under `vmap`, for which few samplers were written."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_stiefel.distributions import MatrixFisher, MatrixLangevin, VonMisesFisher


def draw_from(fn: Any, *args: Any, **kwargs: Any) -> Tensor:
    """`fn.sample(...)`, with an independent draw for each entry of a `vmap`."""
    inner = fn
    while isinstance(inner, dist.Independent | dist.MaskedDistribution):
        inner = inner.base_dist
    if not (args or kwargs) and (recipe := _recipe(inner)):
        make, parameters = recipe[0], recipe[1:]
        rank = len(inner.batch_shape)
        full = [x[(None,) * (rank + event_dim - x.dim())] for x, event_dim in parameters]
        return _WholeBatch.apply(make, inner.batch_shape, *map(_separate, full))
    with _SeparateBuffers():
        return fn.sample(*args, **kwargs)


def _recipe(fn: Any) -> tuple[Any, ...] | None:
    """If `vmap` cannot follow the sampler: a constructor, and its tensors with their event dims."""
    kind: Any = type(fn)
    if kind in (MatrixLangevin, MatrixFisher):
        return partial(kind, sampler=fn.sampler, num_sweeps=fn.num_sweeps), (fn._distinct, 2)
    if kind in (VonMisesFisher, dist.VonMises):
        return kind, (fn.loc, len(fn.event_shape)), (fn.concentration, 0)
    if kind is dist.LKJCholesky:
        return partial(kind, fn.dim), (fn.concentration, 0)
    if kind is dist.Beta:
        return kind, (fn.concentration1, 0), (fn.concentration0, 0)
    return (kind, (fn.concentration, 1)) if kind is dist.Dirichlet else None


class _WholeBatch(torch.autograd.Function):
    """Builds the distribution anew, with the dimension of the `vmap` first in its batch."""

    @staticmethod
    def forward(make: Callable[..., Any], shape: torch.Size, *parameters: Tensor) -> Tensor:
        return make(*parameters).expand(shape).sample()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, make: Any, shape: torch.Size, *parameters: Tensor) -> Any:
        batches = [x.movedim(dim, 0) for x, dim in zip(parameters, dims[2:], strict=True)]
        return make(*batches).expand((info.batch_size, *shape)).sample(), 0


class _SeparateBuffers(TorchFunctionMode):
    """Gives each draw its own empty tensors, which samplers then fill in place."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "new" and len(args) == 2 and isinstance(args[1], torch.Size):
            func, name = Tensor.new_empty, "new_empty"
        if name == "binomial":  # Its rule for batches needs both arguments to be batches.
            args = [_separate(x) for x in args]
        result = func(*args, **kwargs or {})
        return _separate(result) if name in ("empty", "new_empty", "empty_like") else result


def _separate(x: Tensor) -> Tensor:
    return x + torch.zeros_like(torch.rand((), device=x.device), dtype=x.dtype)
