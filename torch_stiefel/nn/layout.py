"""How a weight of any shape is read as tall matrices, and put back."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_stiefel._upstream.autograd import is_tracing
from torch_stiefel._utils.checks import check_count


@dataclass(frozen=True)
class Layout:
    """The reading of a weight of shape `shape` as frames of shape (..., n, p) with p ≤ n."""

    shape: tuple[int, ...]
    matrices: tuple[int, ...]  # (..., rows, columns), before any transposition

    @classmethod
    def of(cls, shape: tuple[int, ...], blocks: int, stack: bool) -> "Layout":
        """Cut the rows into `blocks`; axes past two are a batch if `stack`, else more columns."""
        check_count("blocks", blocks)
        if len(shape) < 2 or 0 in shape:
            raise ValueError(
                f"An orthogonal weight needs at least two axes and no empty one, but has shape "
                f"{shape}. For a unit vector use shape (n, 1)."
            )
        *batch, rows, columns = shape if stack else (shape[0], math.prod(shape[1:]))
        if rows % blocks:
            raise ValueError(f"blocks = {blocks} must divide the weight's {rows} rows.")
        if blocks > 1:
            batch.append(blocks)
        return cls(shape, (*batch, rows // blocks, columns))

    @property
    def wide(self) -> bool:
        """Whether it is the rows that are orthonormal."""
        return self.matrices[-2] < self.matrices[-1]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """(..., n, p)."""
        return (*self.matrices[:-2], max(self.matrices[-2:]), min(self.matrices[-2:]))

    def stacked(self, count: int) -> "Layout":
        """The reading of `count` such weights along a new first axis."""
        return Layout((count, *self.shape), (count, *self.matrices))

    def to_frames(self, weight: Tensor) -> Tensor:
        """From `shape` to `frame_shape`; a view where possible."""
        if not is_tracing() and weight.shape != self.shape:
            raise ValueError(
                f"This weight has shape {self.shape}, but got {tuple(weight.shape)}. Assign a "
                "tensor of the weight's shape, and give each weight a parametrisation of its own."
            )
        if self.shape != self.matrices:
            weight = weight.reshape(self.matrices)
        return weight.mT if self.wide else weight

    def to_weight(self, frames: Tensor) -> Tensor:
        """From `frame_shape` to `shape`, contiguous. Further leading axes are kept."""
        weight = (frames.mT if self.wide else frames).contiguous()
        if self.shape == self.matrices:
            return weight
        return weight.view(*weight.shape[: -len(self.matrices)], *self.shape)
