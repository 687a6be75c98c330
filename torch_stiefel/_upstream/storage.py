"""Noticing a write to a tensor without reading its values, by torch's copy-on-write storage.

Without those private names each copy is a real one, and each check compares values.
"""

import sys

import torch
from torch import Tensor

_SHARES = hasattr(torch, "_lazy_clone") and all(
    hasattr(torch._C, name) for name in ("_is_cow_tensor", "_storage_Use_Count")
)


def lazy_copy(tensor: Tensor) -> Tensor:
    """A copy that takes no time or memory until one of the two is written to."""
    is_supported = _SHARES and (tensor.is_cpu or tensor.is_cuda)
    return torch._lazy_clone(tensor) if is_supported else tensor.clone()


def version(tensor: Tensor) -> int:
    """A count of in-place changes. It misses those made through `.data`."""
    return 0 if tensor.is_inference() else tensor._version


class Watched:
    """A tensor that was handed out, and the value that it had then."""

    def __init__(self, tensor: Tensor) -> None:
        self.now, self._alias = tensor, tensor.detach()  # They part at `tensor.data = other`.
        self.before = lazy_copy(self._alias)
        self._holders = self._count_holders()

    def may_have_changed(self) -> bool:
        """False if nothing has asked for write access. It never synchronises."""
        now = self.now
        is_untouched = _SHARES and torch._C._is_cow_tensor(now)  # type: ignore[attr-defined]
        return not (is_untouched and now.is_set_to(self._alias))

    def has_changed(self) -> bool:
        """Whether its value differs."""
        if not self.may_have_changed():
            return False
        now = self.now.detach().to(self.before)
        return now.shape != self.before.shape or not now.allclose(self.before, 0, 0, True)

    def can_change(self) -> bool:
        """Whether anybody still holds it, or a view of it."""
        is_named = sys.getrefcount(self.now) > sys.getrefcount(self._alias)
        return is_named or not _SHARES or self._count_holders() > self._holders

    def _count_holders(self) -> int:
        return torch._C._storage_Use_Count(self._alias.untyped_storage()._cdata) if _SHARES else 0
