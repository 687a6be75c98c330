"""What a layer remembers between reads of its weight: the last value, and who may write to it."""

import functools
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._upstream.storage import Watched, lazy_copy
from torch_stiefel._utils.modes import full_precision

_MOST_WATCHED = 16


class Reads:
    """A weight is computed, so a write to it would be lost unless somebody looked afterwards."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Drop the stored weight, and stop watching."""
        self._stored: tuple[object, Tensor, Tensor] | None = None
        self._watched: list[tuple[Watched, object]] = []

    def reuse(self, compute: Callable[[], Tensor], state: list[Tensor]) -> Tensor:
        """A copy of the stored weight, computed again if any tensor in `state` has changed.

        It goes by values, since fused optimisers, `.data` and collectives leave no other sign.
        """
        kind = [(one.shape, one.dtype, one.device) for one in state]
        checksum, stored = _checksum(state), self._stored
        if stored is None or stored[0] != kind or not torch.equal(stored[1], checksum):
            self._stored = stored = kind, checksum, compute()
        return lazy_copy(stored[2])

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
def _checksum(tensors: Iterable[Tensor]) -> Tensor:
    """Each row's bits summed, which sees the least change, and a product, which sees the order."""
    parts = []
    for tensor in tensors:
        rows = tensor.detach().resolve_conj().contiguous().view(len(tensor), -1)
        bits = torch.int32 if rows.element_size() >= 4 else torch.int16
        probe = _probe(rows.shape[1], rows.dtype, rows.device)
        parts += [rows.view(bits).sum(1, dtype=bits), rows.mv(probe).view(bits)]
    return torch.cat(parts)


@functools.lru_cache(64)
def _probe(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.arange(length, device=device).mul(2.39996).cos().to(dtype)
