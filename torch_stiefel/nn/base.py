"""What the parametrisations share: a base frame, assignment and dtypes."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_stiefel._upstream.autograd import has_values, unversioned
from torch_stiefel._upstream.parametrize import NoticesCasts
from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry.frames import identity_like, polish, uniform_frames, warn_if_rounded
from torch_stiefel.nn import old_releases
from torch_stiefel.nn._nearest import (
    check_weight,
    defect,
    is_large_noise,
    nearest_frames,
    working_dtype,
)
from torch_stiefel.nn.layout import Layout

# Well above float32 rounding, as a share of the weight's largest entry.
_LEAST_TOLERANCE = 3e-4


class WeightMap(NoticesCasts):
    """A map from one parameter to a weight, centred on bases that it keeps in at least float32."""

    describes: str  # Completes "The weight is not ...".
    _dtype: torch.dtype | None = None  # The parameter's.

    def __init__(self, *, blocks: int = 1, stack: bool = False) -> None:
        super().__init__()
        check_count("blocks", blocks)
        self.blocks, self.stack = blocks, stack
        self.layout: Layout | None = None

    def _weight(self, parameter: Tensor) -> Tensor:
        """The weight, before it is rounded to the dtype of `parameter`."""
        raise NotImplementedError

    def _anchor(self, weight: Tensor, dtype: torch.dtype) -> Tensor:
        """Centre on the allowed weight nearest to `weight`, and return the parameter for it."""
        raise NotImplementedError

    def _recentre(self, parameter: Tensor, dtype: torch.dtype) -> Tensor:
        """Centre on the present weight, and return the parameter for it."""
        return self._anchor(self._weight(parameter), dtype)

    def _like(self, kind: type["FrameMap"]) -> "WeightMap":
        """A map without a base that reads the weight as this one does, on frames of this kind."""
        return kind(blocks=self.blocks, stack=self.stack)

    def _drawn(self, like: Tensor) -> Tensor:
        """A random weight, with the dtype and device of `like`."""
        raise NotImplementedError

    @takes_arrays
    @full_precision
    def forward(self, parameter: Tensor) -> Tensor:
        """The weight, with the dtype of `parameter`, computed in at least float32."""
        return self._weight(parameter).to(parameter.dtype)

    @takes_arrays
    @full_precision
    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        """Move the base to the allowed weight nearest to `weight`, and return its parameter."""
        check_weight(weight)
        base = next(self.buffers(), None)
        if base is None:
            return self._anchor(weight, weight.dtype)
        return self._anchor(weight.to(base.device), self._dtype or base.dtype)

    @full_precision
    @torch.no_grad()
    def reanchor(self, parameter: Tensor) -> None:
        """Move the base to the present weight, and reset `parameter` in place."""
        parameter.copy_(self._recentre(parameter, parameter.dtype))

    @full_precision
    @torch.no_grad()
    def redraw(self, parameter: Tensor) -> None:
        """Move the base to a uniform draw, and reset `parameter` in place."""
        parameter.copy_(self._anchor(self._drawn(parameter), parameter.dtype))

    @full_precision
    @torch.no_grad()
    def _fitted(self, weight: Tensor, dtype: torch.dtype) -> tuple[Self, Tensor]:
        """A copy of this map that gives `weight`, and its parameter. The error says why not."""
        check_weight(weight)
        twin = copy.deepcopy(self)
        parameter = twin._anchor(weight, dtype)
        if has_values(weight):
            self._check_equal(twin(parameter), weight)
        return twin, parameter

    def _check_equal(self, nearest: Tensor, given: Tensor) -> None:
        gap = (nearest - given.to(nearest.device)).abs().max()
        rounding = 2 * max(torch.finfo(one.dtype).eps for one in (nearest, given))
        if not gap <= max(_LEAST_TOLERANCE, rounding) * nearest.abs().max():
            raise ValueError(
                f"The new value is not {self.describes}: the nearest that is differs by {gap:.2g}."
            )

    def _on_meta(self) -> Tensor:
        """A tensor of the weight's shape."""
        assert self.layout is not None
        return torch.empty(self.layout.shape, device="meta")

    def _layout_of(self, weight: Tensor) -> Layout:
        if self.layout is not None:
            return self.layout
        check_weight(weight)
        return Layout.of(tuple(weight.shape), self.blocks, self.stack)

    @contextmanager
    def _converting(self, convert: Callable[[Tensor], Tensor]) -> Iterator[Callable[..., Tensor]]:
        base = next(self.buffers(), None)
        if base is not None:
            self._dtype = convert(base.new_empty(0, dtype=self._dtype)).dtype
        yield convert


class FrameMap(WeightMap):
    """A map from a parameter of the weight's shape to the weight, which takes zero to `base`.

    Since zero is a regular point, no amount of weight decay can break the weight. Yet most maps
    start the parameter on its diagonal, which leaves the weight at the base, since some optimisers
    scale their steps by its size.
    """

    method: ClassVar[str]
    describes = "orthonormal"
    reflects = True  # Whether `signs` are those of `_reflection`.
    signs: Tensor | None

    def __init__(self, *, blocks: int = 1, stack: bool = False) -> None:
        super().__init__(blocks=blocks, stack=stack)
        # The method is part of the key, so that another map's checkpoint is not misread.
        self._base_name = f"{self.method}_base"
        self.register_buffer(self._base_name, None)
        # Signs jump as the base moves, so they are state: rounding must not flip one.
        self.register_buffer("signs", None)
        self.register_load_state_dict_post_hook(_after_load)

    @property
    def base(self) -> Tensor | None:
        """The frames (..., n, p) at zero. Before registration it is None, meaning the identity."""
        return getattr(self, self._base_name)

    def _frames(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _log_density(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _move_base(self, frames: Tensor) -> Tensor:
        """Store the base, and return a parameter that gives it.

        That must be zero wherever it has an effect, or half precision would erase small steps.
        """
        raise NotImplementedError

    def _check_dtype(self, dtype: torch.dtype) -> None:
        """Refuse a dtype for which the map is not defined."""

    @takes_arrays
    @full_precision
    def log_jacobian(self, parameter: Tensor) -> Tensor:
        """The log density of the coordinates when the weight is uniform, one for each matrix."""
        layout = self._layout_of(parameter)
        return self._log_density(*self._operands(layout, parameter, *self._state()))

    def _state(self) -> tuple[Tensor | None, Tensor | None]:
        return self._buffers[self._base_name], self._buffers["signs"]  # Attributes are slow.

    def _weight(self, parameter: Tensor) -> Tensor:
        return self._weight_from(self._layout_of(parameter), parameter, *self._state())

    def _weight_from(
        self, layout: Layout, parameter: Tensor, base: Tensor | None, signs: Tensor | None
    ) -> Tensor:
        """The weight for this state, which may be that of several maps of this kind, stacked."""
        x, base, signs = self._operands(layout, parameter, base, signs)
        warn_if_rounded(x)
        return layout.to_weight(self._frames(x, base, signs))

    def _anchor(self, weight: Tensor, dtype: torch.dtype) -> Tensor:
        self._check_dtype(dtype)
        layout = self._layout_of(weight)
        matrices = layout.to_frames(weight)
        if self.layout is None and is_large_noise(weight, matrices.shape[-1]):
            frames = uniform_frames(matrices.to(working_dtype(dtype)))
        else:
            frames = nearest_frames(matrices, working_dtype(dtype))
        x = self._move_base(frames)
        self.layout, self._dtype = layout, dtype
        return layout.to_weight(x).to(getattr(self, self._base_name).device, dtype, copy=True)

    def _drawn(self, like: Tensor) -> Tensor:
        layout = self._layout_of(like)
        noise = torch.randn(layout.frame_shape, dtype=working_dtype(like.dtype), device=like.device)
        return layout.to_weight(uniform_frames(noise))

    def _operands(
        self, layout: Layout, parameter: Tensor, base: Tensor | None, signs: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        self._check_dtype(parameter.dtype)
        x = layout.to_frames(parameter).to(working_dtype(parameter.dtype))
        if base is None:
            return x, identity_like(x, *x.shape[-2:]).expand_as(x), None
        if base.dtype != working_dtype(base.dtype):  # Some wrappers cast buffers behind our back.
            base = self._mended(base.to(x.dtype))
        # DistributedDataParallel rewrites buffers at each forward pass.
        signs = None if signs is None else unversioned(signs.real.to(x.real.dtype))
        return x, unversioned(base.to(x.dtype)), signs

    def _mended(self, rounded: Tensor) -> Tensor:
        return polish(rounded)

    def _store(self, name: str, value: Tensor) -> None:
        buffer = getattr(self, name)
        if buffer is None or buffer.is_meta:
            setattr(self, name, value.contiguous())
        elif buffer.dtype != value.dtype:
            setattr(self, name, value.to(buffer.device).contiguous())
        else:
            buffer.copy_(value)

    @contextmanager
    def _converting(self, convert: Callable[[Tensor], Tensor]) -> Iterator[Callable[..., Tensor]]:
        def keep_wide(buffer: Tensor) -> Tensor:
            converted = convert(buffer)
            self._check_dtype(converted.dtype)
            wide = working_dtype(converted.dtype)
            return converted if converted.dtype == wide else buffer.to(converted.device, wide)

        before = [buffer.dtype for buffer in self.buffers()]
        with super()._converting(convert):
            yield keep_wide
        if before != [buffer.dtype for buffer in self.buffers()]:
            self._after_cast()

    @full_precision
    @torch.no_grad()
    def _after_cast(self) -> None:
        """Make a base that came from a narrower dtype orthonormal in its present one."""
        base = self.base
        if base is None or not has_values(base):
            return
        dtype = working_dtype(base.dtype)
        # The limit lies well above this dtype's rounding, so that checkpoints load bit for bit.
        if base.isfinite().all() and defect(base.to(dtype)) > torch.finfo(dtype).eps ** 0.75:
            # Not in place: after load_state_dict(assign=True) the tensor is the caller's.
            setattr(self, self._base_name, nearest_frames(base, dtype).contiguous())

    def _before_loading(self, state: dict[str, Any], prefix: str) -> None:
        old_releases.add_signs(self, state, prefix)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        old_releases.register_signs(self)

    def extra_repr(self) -> str:
        if self.layout is None:
            return f"blocks={self.blocks}, stack={self.stack}"
        return f"frames={self.layout.frame_shape}"


def _after_load(module: FrameMap, incompatible_keys: Any) -> None:
    module._after_cast()
