"""What all maps from Euclidean coordinates to frames have in common."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.arrays import from_array, takes_arrays
from torch_stiefel._utils.checks import check_dimensions, check_real
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry.frames import (
    determinant_sign,
    log_volume,
    scale_last_column,
    warn_if_rounded,
)
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.transforms.supports import frame_constraint, require_frames, stiefel


class FrameTransform(Transform):
    """A map from coordinates of a fixed shape to n × p frames."""

    def __init__(
        self, n: int, p: int, coordinate_shape: tuple[int, ...], codomain: stiefel, cache_size: int
    ) -> None:
        super().__init__(cache_size=cache_size)
        self.n, self.p = n, p
        self._coordinate_shape = coordinate_shape
        self._batch_shape = torch.Size()
        self.domain = constraints.independent(constraints.real, len(coordinate_shape))
        self.codomain = codomain

    @full_precision
    def __call__(self, x: Tensor) -> Tensor:
        return super().__call__(from_array(x))

    @full_precision
    def _inv_call(self, y: Tensor) -> Tensor:
        return super()._inv_call(from_array(y))

    def with_cache(self, cache_size: int = 1) -> Self:
        """A copy that remembers its latest value (1) or does not (0)."""
        other = copy.copy(self)
        Transform.__init__(other, cache_size=cache_size)
        return other

    def forward_shape(self, shape: Sequence[int]) -> torch.Size:
        """The shape of the frames for coordinates of this shape."""
        batch = self._batch_of(shape, self._coordinate_shape, "coordinates")
        return torch.Size((*torch.broadcast_shapes(batch, self._batch_shape), self.n, self.p))

    def inverse_shape(self, shape: Sequence[int]) -> torch.Size:
        """The shape of the coordinates for frames of this shape."""
        batch = self._batch_of(shape, (self.n, self.p), "frames")
        batch = torch.broadcast_shapes(batch, self._batch_shape)
        return torch.Size((*batch, *self._coordinate_shape))

    def _batch_of(self, shape: Sequence[int], event: tuple[int, ...], what: str) -> Sequence[int]:
        if tuple(shape[-len(event) :]) != event:
            raise ValueError(
                f"{self} takes {what} of shape (..., {', '.join(map(str, event))}), "
                f"but got {tuple(shape)}."
            )
        return shape[: -len(event)]

    def _check_coordinates(self, x: Tensor) -> None:
        check_real("x", x)
        warn_if_rounded(x)
        self._batch_of(x.shape, self._coordinate_shape, "coordinates")

    def _check_frames(self, y: Tensor) -> None:
        check_real("y", y)
        warn_if_rounded(y)
        self._batch_of(y.shape, (self.n, self.p), "frames")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n}, {self.p})"


class Chart(FrameTransform):
    """A map that takes zero to the frame `base`, by default the first columns of the identity.

    Subclasses define the chart at the identity. Inside the library `base` may be an `Anchor`,
    which is trusted and so costs no host synchronisation.
    """

    @takes_arrays
    def __init__(
        self, n: int, p: int, size: int, base: Tensor | Anchor | None, cache_size: int
    ) -> None:
        check_dimensions(n, p)
        codomain = frame_constraint(n, p, special=n == p and base is None)
        super().__init__(n, p, (size,), codomain, cache_size)
        if base is not None and not isinstance(base, Anchor):
            check_real("base", base)
            self._check_frames(base)
            if has_values(base):
                require_frames("base", base, codomain)
            base = full_precision(Anchor.at)(polar(base))
        self._anchor = base
        if base is not None:
            self._batch_shape = base.base.shape[:-2]
        # A square chart covers one of two components.
        self._log_volume = log_volume(n, p) - (math.log(2) if n == p else 0.0)

    @property
    def base(self) -> Tensor | None:
        """The frame at zero, shape (..., n, p), or None for the identity's first columns."""
        return None if self._anchor is None else self._anchor.base

    def _frame_at_identity(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _coordinates_at_identity(self, frame: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_density(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _anchor_for(self, value: Tensor) -> Anchor | None:
        anchor = self._anchor
        if anchor is None or (anchor.base.dtype, anchor.base.device) == (value.dtype, value.device):
            return anchor
        base = polar(anchor.base.to(value))
        return Anchor.with_signs(base, anchor.signs.to(value))

    def _call(self, x: Tensor) -> Tensor:
        self._check_coordinates(x)
        frame, anchor = self._frame_at_identity(x), self._anchor_for(x)
        return frame if anchor is None else anchor.apply(frame)

    def _move_to_identity(self, y: Tensor) -> Tensor:
        self._check_frames(y)
        anchor = self._anchor_for(y)
        return y if anchor is None else anchor.undo(y)

    def _inverse(self, y: Tensor) -> Tensor:
        frame = self._move_to_identity(y)
        if self.n == self.p:
            # No coordinates reach the other component.
            outside = determinant_sign(frame)[..., None] < 0
            return self._coordinates_at_identity(frame).masked_fill(outside, math.nan)
        return self._coordinates_at_identity(frame)

    @takes_arrays
    @full_precision
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """The log density of `x` against Lebesgue measure when the frame is uniform.

        Its exponential integrates to 1. It has the batch shape of `x`, and `y` is not read.
        """
        self._check_coordinates(x)
        density = self._log_density(x)
        return density.expand(self.forward_shape(x.shape)[:-2]) if self._batch_shape else density


class ChartOfOneComponent(FrameTransform):
    """A square chart used for an O(n) site, of which it reaches half.

    The inverse first reflects a frame into that half, so that any frame can start a chain.
    """

    def __init__(self, chart: Chart) -> None:
        shape = tuple(chart.inverse_shape((chart.n, chart.p))[-1:])
        super().__init__(chart.n, chart.p, shape, stiefel(chart.n, chart.p), 0)
        self._batch_shape = chart._batch_shape
        self.chart = chart

    def _call(self, x: Tensor) -> Tensor:
        return self.chart(x)

    def _inverse(self, y: Tensor) -> Tensor:
        side = determinant_sign(self.chart._move_to_identity(y))
        return self.chart.inv(scale_last_column(y.expand(*side.shape, -1, -1), side))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """The chart's log density, less log 2 for the half that it never reaches."""
        return self.chart.log_abs_det_jacobian(x) - math.log(2)
