"""What the three parametrisations share: a base frame, assignment, dtypes and checkpoints."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_stiefel._checks import check_count, check_real
from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._upstream.parametrize import NoticesCasts
from torch_stiefel.geometry.frames import (
    identity_like,
    orthonormality_residual,
    polish,
    warn_if_rounded,
)
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.nn.layout import Layout


class FrameMap(NoticesCasts):
    """A map from a parameter of the weight's shape to the weight, which takes zero to `base`.

    Since zero is a regular point, no amount of weight decay can break the weight.
    """

    method: ClassVar[str]

    def __init__(self, *, blocks: int = 1, stack: bool = False) -> None:
        super().__init__()
        check_count("blocks", blocks)
        self.blocks, self.stack = blocks, stack
        self.layout: Layout | None = None
        # The method is part of the key, so that another map's checkpoint is refused, not misread.
        self._base_name = f"{self.method}_base"
        self.register_buffer(self._base_name, None)
        self.register_load_state_dict_post_hook(_after_load)

    @property
    def base(self) -> Tensor | None:
        """The frames (..., n, p) at zero. Before registration it is None, meaning the identity."""
        return getattr(self, self._base_name)

    def _frames(self, x: Tensor, base: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_density(self, x: Tensor, base: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, parameter: Tensor) -> Tensor:
        """The weight, with the shape and dtype of `parameter`, computed in at least float32."""
        layout = self._layout_of(parameter)
        with _without_autocast(parameter.device.type):
            x, base = self._operands(parameter, layout)
            warn_if_rounded(x)
            frames = polish(self._frames(x, base))
        return layout.to_weight(frames.to(parameter.dtype))

    def log_jacobian(self, parameter: Tensor) -> Tensor:
        """The log density of the coordinates when the weight is uniform, one for each matrix."""
        with _without_autocast(parameter.device.type):
            return self._log_density(*self._operands(parameter, self._layout_of(parameter)))

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        """Move the base to the frames nearest to `weight`, and return the parameter zero."""
        check_real("An orthogonal weight", weight)
        layout = self._layout_of(weight)
        like = weight if self.base is None else self.base
        self._move_base(nearest_frames(layout.to_frames(weight)).to(like))
        self.layout = layout
        return like.new_zeros(layout.shape)

    @torch.no_grad()
    def reanchor(self, parameter: Tensor) -> None:
        """Move the base to the present weight, and set `parameter` to zero in place."""
        parameter.copy_(self.right_inverse(self(parameter)))

    @torch.no_grad()
    def redraw(self, parameter: Tensor) -> None:
        """Move the base to a uniform draw, and set `parameter` to zero in place."""
        parameter.copy_(self.right_inverse(torch.randn_like(parameter)))

    def _layout_of(self, weight: Tensor) -> Layout:
        if self.layout is not None:
            return self.layout
        check_real("An orthogonal weight", weight)
        return Layout.of(tuple(weight.shape), self.blocks, self.stack)

    def _operands(self, parameter: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        x, base = layout.to_frames(parameter), self.base
        if x.element_size() < 4:
            x = x.float()
        if base is None:
            return x, identity_like(x, *x.shape[-2:]).expand_as(x)
        if base.element_size() < 4:
            return x, polish(base.float()).to(x.dtype)
        # DistributedDataParallel rewrites buffers at each forward pass, so autograd gets a copy.
        return x, base.to(x.dtype, copy=True)

    def _move_base(self, frames: Tensor) -> None:
        self._store(self._base_name, frames)

    def _store(self, name: str, value: Tensor) -> None:
        buffer = getattr(self, name)
        if buffer is None:
            setattr(self, name, value.contiguous())
        else:
            buffer.copy_(value)

    @torch.no_grad()
    def _after_cast(self) -> None:
        """Make a base that came from a narrower dtype orthonormal in its present one."""
        base = self.base
        if base is None or not has_values(base):
            return
        check_real("An orthogonal weight", base)
        # The limit lies well above this dtype's rounding, so that checkpoints load bit for bit.
        if orthonormality_residual(base).max() > torch.finfo(base.dtype).eps ** 0.75:
            # Not in place: after load_state_dict(assign=True) the tensor is the caller's.
            setattr(self, self._base_name, polar(base.double()).to(base.dtype).contiguous())

    def extra_repr(self) -> str:
        if self.layout is None:
            return f"blocks={self.blocks}, stack={self.stack}"
        return f"frames={self.layout.frame_shape}"


def nearest_frames(matrices: Tensor) -> Tensor:
    """The polar factors of (..., n, p), in float64. A deficient rank is completed to a frame."""
    if has_values(matrices) and not matrices.isfinite().all():
        raise ValueError(
            "The weight has NaN or infinite entries, so no frame is nearest to it. Initialise it, "
            "or if training diverged, lower the learning rate."
        )
    return polar(matrices.double())


def _after_load(module: FrameMap, incompatible_keys: Any) -> None:
    module._after_cast()


def _without_autocast(device_type: str) -> AbstractContextManager[Any]:
    if device_type != "meta" and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return nullcontext()
