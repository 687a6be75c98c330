"""The part of the distribution contract that all distributions on frames share."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel.constraints import frame_constraint, require_frames, stiefel
from torch_stiefel.distributions.batching import expanded


def validation(validate_args: bool | None) -> bool | None:
    """Off under `torch.compile`, which cannot trace it, even if Pyro has switched it back on."""
    return False if torch.compiler.is_compiling() else validate_args


class FrameDistribution(TorchDistribution):
    """A distribution on n × p frames, with densities against the uniform probability measure.

    A subclass lists in `_batched` each tensor attribute that carries the batch shape, with its
    number of trailing event dimensions; `expand` needs nothing more.
    """

    arg_constraints: dict[str, Any] = {}
    _batched: dict[str, int] = {}

    def __init__(
        self,
        n: int,
        p: int,
        batch_shape: Sequence[int] = (),
        *,
        special: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self._support = frame_constraint(n, p, special)
        self.n, self.p = n, p
        super().__init__(torch.Size(batch_shape), torch.Size((n, p)), validation(validate_args))

    @property
    def support(self) -> stiefel:
        """`stiefel(n, p)`, or `special_orthogonal(n)` for a distribution on rotations."""
        return self._support

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same distribution with a larger batch shape, sharing its parameters' memory."""
        return expanded(self, batch_shape, self._batched)

    def _validate_sample(self, value: Tensor) -> None:
        if not isinstance(value, Tensor):
            raise ValueError(f"The value must be a tensor, not {type(value).__name__}.")
        if has_values(value) or value.shape[-2:] != self.event_shape:
            require_frames("The value", value, self.support)
        try:
            torch.broadcast_shapes(value.shape[:-2], self.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"The value's batch shape {tuple(value.shape[:-2])} does not broadcast with the "
                f"distribution's, {tuple(self.batch_shape)}."
            ) from None
