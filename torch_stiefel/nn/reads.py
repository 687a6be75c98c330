"""What a layer remembers between reads of its weight: the last value, and who may write to it."""

import functools
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.storage import Watched, lazy_copy
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.nn._nearest import working_dtype

_MOST_WATCHED = 16
_MOST_COMPARED = 4096  # Entries up to which a tensor is its own checksum.
Stored = tuple[Tensor, ...]


class Reads:
    """A weight is computed, so a write to it would be lost unless somebody looked afterwards."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Drop the stored weight, and stop watching."""
        self._stored: tuple[object, Tensor, Stored] | None = None
        self._watched: list[tuple[Watched, object]] = []

    def reuse(self, compute: Callable[[], Stored], state: list[Tensor]) -> Stored:
        """Copies of the stored tensors, computed again if any tensor in `state` has changed.

        It goes by values, since fused optimisers, `.data` and collectives leave no other sign.
        """
        kind = [(one.shape, one.dtype, one.device) for one in state]
        with torch.inference_mode(False), torch.no_grad():
            found, stored = checksum(state), self._stored
            if stored is None or stored[0] != kind or not torch.equal(stored[1], found):
                self._stored = stored = kind, found, compute()
            return tuple(map(lazy_copy, stored[2]))

    def watch(self, weight: Tensor, moment: object) -> Tensor:
        """Note that `weight` was handed out when the layer's state was at `moment`."""
        self._watched = [*self._watched[1 - _MOST_WATCHED :], (Watched(weight), moment)]
        if weight.grad_fn is not None:
            self._stored = None
            weight.grad_fn.register_prehook(functools.partial(_release, weakref.ref(self)))
        return weight

    def take_writes(self, moment: object) -> list[tuple[Watched, bool]]:
        """The weights that were written to, each with whether it was read at this `moment`."""
        watched, self._watched, writes = self._watched, [], []
        for one, then in watched:
            if one.has_changed():
                writes.append((one, then == moment))
            elif then == moment and one.can_change():
                self._watched.append((one, then))
        return writes

    def __bool__(self) -> bool:
        return bool(self._watched)


def _release(reference: Callable[[], Reads | None], gradients: Any) -> None:
    """After a backward pass, hold no memory for weights that were only read."""
    reads = reference()
    if reads is not None:
        reads._watched = [entry for entry in reads._watched if entry[0].may_have_changed()]


@full_precision
def checksum(tensors: Iterable[Tensor]) -> Tensor:
    """Each row's bits summed, which sees the least change, and a product, which sees the order."""
    parts = []
    for tensor in tensors:
        wide = tensor.resolve_conj().to(working_dtype(tensor.dtype))  # Half would round it.
        if wide.numel() <= _MOST_COMPARED:
            parts.append(wide.contiguous().view(-1).view(torch.int32))
        else:
            rows = wide.contiguous().view(-1, wide.shape[-1])
            product = rows.mv(_probe(rows.shape[1], rows.dtype, rows.device))
            parts += [rows.view(torch.int32).sum(1, dtype=torch.int32), product.view(torch.int32)]
    return torch.cat(parts)


@functools.lru_cache(64)
def _probe(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.arange(length, device=device).mul(2.39996).cos().to(dtype)
