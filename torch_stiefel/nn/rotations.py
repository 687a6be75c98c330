"""One learnt rotation, shared by the inputs of some layers and the outputs of others."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from torch_stiefel._upstream.autograd import has_values, is_transformed, records
from torch_stiefel._upstream.parametrize import NoticesCasts, chains, is_replica, register
from torch_stiefel._upstream.storage import version
from torch_stiefel._utils.arrays import from_array
from torch_stiefel._utils.checks import check_count
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry.frames import identity_like, warn_if_rounded
from torch_stiefel.nn import ranks
from torch_stiefel.nn._cayley import cayley_map
from torch_stiefel.nn._nearest import defect, nearest_frames, working_dtype
from torch_stiefel.nn._together import together
from torch_stiefel.nn.reads import checksum
from torch_stiefel.nn.weight import Weight, weights_of

Places = list[tuple[nn.Module, str]]
Target = nn.Module | tuple[nn.Module, str, int]
_MOST_DEFECT = 1e-2  # Of a start, which leaves room for half precision.


def rotate(
    inputs: Iterable[Target] = (),
    outputs: Iterable[Target] = (),
    blocks: int = 1,
    *,
    start: Tensor | None = None,
) -> "Rotation":
    """Share one learnt rotation R between the inputs of some layers and the outputs of others.

    A layer of `inputs` gets the weight WR. One of `outputs` gets RᵀW and the bias Rᵀb. So if these
    are all that read and write a signal, and whatever lies between them commutes with R, the model
    computes the same function for every R. With `inputs` alone this is orthogonal fine-tuning.

    The rotation's parameter joins those of the layers, which stay trainable if they were.
    `freeze` folds it into the weights. A layer may be on both sides, or in several rotations.

    Args:
        inputs: Linear layers, convolutions without groups, or GPT-2's `Conv1D`, changed in place.
            For any other tensor pass `(module, name, axis)`.
        outputs: The same, or embeddings.
        blocks: Make R block-diagonal with this many equal blocks, such as one for each head.
        start: An orthogonal matrix (size, size) or (blocks, size, size) at which each block
            starts, such as a Hadamard matrix. The default is the identity.

    Returns:
        The rotation.
    """
    check_count("blocks", blocks)
    axes = [*_axes(inputs, is_output=False), *_axes(outputs, is_output=True)]
    if not axes or len(set(axes)) < len(axes):
        raise ValueError("inputs and outputs must list at least one layer, and each layer once.")
    with torch.no_grad():
        tensors = [_checked_tensor(*one) for one in axes]
    sizes = sorted({tensor.shape[axis] for tensor, (*_, axis) in zip(tensors, axes, strict=True)})
    if len(sizes) > 1 or sizes[0] % blocks:
        raise ValueError(
            f"The axes that share a rotation need one length, which blocks = {blocks} divides, "
            f"but have lengths {sizes}. Check which layers are inputs and which outputs."
        )
    rotation = Rotation(blocks, sizes[0] // blocks, tensors[0], from_array(start))
    for module, name, axis in axes:
        turn = _Rotated(rotation, axis)
        register(module, name, turn)
        turn.is_registered = True
    return rotation


class Rotation(NoticesCasts):
    """What `rotate` returns: R = S(I − A/2)⁻¹(I + A/2) in each block, for a start S and a skew A.

    Attributes:
        angles: The parameter (blocks, size (size − 1)/2), which holds A below its diagonal.
    """

    start: Tensor | None

    def __init__(self, blocks: int, size: int, like: Tensor, start: Tensor | None = None) -> None:
        super().__init__()
        self.blocks, self.size = blocks, size
        options: dict[str, Any] = {"dtype": working_dtype(like.dtype), "device": like.device}
        self.angles = nn.Parameter(torch.zeros(blocks, size * (size - 1) // 2, **options))
        if start is not None:
            start = _checked_start(start.to(**options), blocks, size)
        self.register_buffer("start", start)
        self._forget()

    def _forget(self) -> None:
        self._last: tuple[object, Any, Tensor] | None = None
        self._saved_as: str | None = None
        self._loaded_with: object = None

    def forward(self) -> Tensor:
        """The blocks (blocks, size, size) of R, computed once until its parameter changes."""
        angles = ranks.whole(self.angles)
        compute = functools.partial(_cayley_blocks, size=self.size, start=self.start)
        if is_transformed(angles) or angles is not self.angles or is_replica(self):
            return compute(angles)
        state = [angles] if self.start is None else [angles, self.start]
        mode = records(angles), torch.is_inference_mode_enabled(), angles.dtype, angles.device
        moment = mode, _steps()[0], [(id(one), version(one)) for one in state]
        # Values show writes through `.data` too, but would synchronise an accelerator.
        values, last = checksum(state[:1]) if angles.is_cpu else None, self._last
        if last is None or last[0] != moment or not (values is None or values.equal(last[1])):
            blocks = together(compute, [angles])[0] if records(angles) else compute(angles)
            self._last = last = moment, values, blocks
        return last[2]

    def matrix(self) -> Tensor:
        """R, of shape (n, n)."""
        return torch.block_diag(*self())

    @contextmanager
    def _converting(self, convert: Callable[[Tensor], Tensor]) -> Iterator[Callable[..., Tensor]]:
        start = self.start
        self._forget()
        yield convert
        if start is not None and self.start is not None and start.dtype != self.start.dtype:
            dtype = working_dtype(self.start.dtype)
            self.start = nearest_frames(start.to(self.start.device), dtype).contiguous()

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        """Only under the first layer that holds it: safetensors refuses a tensor with two keys."""
        earlier = state.get(self._saved_as)
        if earlier is None or not _is_same(earlier, self.angles):
            self._saved_as = prefix + "angles"
            super()._save_to_state_dict(state, prefix, keep_vars)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        missing_keys = rest[2]  # One list serves a whole call of `load_state_dict`.
        if prefix + "angles" in state or self._loaded_with is not missing_keys:
            self._loaded_with = missing_keys
            super()._load_from_state_dict(state, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": None, "_loaded_with": None}

    def extra_repr(self) -> str:
        return f"blocks={self.blocks}, size={self.size}"


class _Rotated(nn.Module):
    """The parametrisation that turns one axis of a tensor."""

    def __init__(self, rotation: Rotation, axis: int) -> None:
        super().__init__()
        self.rotation, self.axis, self.is_registered = rotation, axis, False

    def forward(self, tensor: Tensor) -> Tensor:
        return _turn(ranks.whole(tensor), self.rotation(), self.axis)

    def right_inverse(self, tensor: Tensor) -> Tensor:
        if not self.is_registered:  # Torch asks for the inverse then, which would undo `start`.
            return tensor
        return _turn(from_array(tensor), self.rotation().mT, self.axis)


def rotated_tensors(module: nn.Module) -> list[Places]:
    """Who holds each rotated tensor that has no constraint. Ties that are turned alike are one."""
    found: dict[object, Places] = {}
    for owner in module.modules():
        for name, chain in chains(owner).items():
            if any(isinstance(one, _Rotated) for one in chain) and name not in weights_of(owner):
                steps = [
                    (one.rotation, one.axis) if isinstance(one, _Rotated) else one for one in chain
                ]
                found.setdefault((id(getattr(chain, "original", chain)), *steps), []).append(
                    (owner, name)
                )
    return list(found.values())


@full_precision
def _cayley_blocks(angles: Tensor, size: int, start: Tensor | None) -> Tensor:
    angles = angles.to(working_dtype(angles.dtype))
    warn_if_rounded(angles)
    rows, columns = torch.tril_indices(size, size, -1, device=angles.device)
    x = angles.new_zeros(*angles.shape[:-1], size**2).index_copy(
        -1, rows * size + columns, 2 * angles
    )
    x = x.unflatten(-1, (size, size))
    base = identity_like(x, size) if start is None else start.to(x.dtype, copy=True)
    return cayley_map(x, base.expand_as(x), None)


@full_precision
def _turn(tensor: Tensor, blocks: Tensor, axis: int) -> Tensor:
    """Multiply by R along `axis`, in R's precision."""
    count, size, _ = blocks.shape
    before, after = math.prod(tensor.shape[:axis]), math.prod(tensor.shape[axis + 1 :])
    dtype = torch.promote_types(tensor.dtype, blocks.dtype)
    parts = tensor.to(dtype).reshape(before, count, size, after)
    turned = torch.einsum("ikbj,kbc->ikcj", parts, blocks.to(tensor.device, dtype))
    return turned.reshape(tensor.shape).to(tensor.dtype).contiguous()


@functools.cache
def _steps() -> list[int]:
    """A count of all optimisers' steps, since fused ones leave no sign on a parameter."""
    count = [0]

    def step(*_: Any) -> None:
        count[0] += 1

    register_optimizer_step_post_hook(step)
    return count


def _is_same(stored: Tensor, own: Tensor) -> bool:
    is_comparable = not ranks.is_sharded(own) and has_values(own) and stored.device == own.device
    return is_comparable and stored.is_set_to(own)


def _axes(targets: Any, is_output: bool) -> Iterator[tuple[nn.Module, str, int]]:
    is_one = isinstance(targets, nn.Module) and not isinstance(targets, Iterable)
    for target in [targets] if is_one else targets:
        if isinstance(target, tuple):
            module, name, axis = target
            yield module, name, axis % getattr(module, name).dim()
            continue
        yield target, "weight", _axis_of(target, is_output)
        if is_output and getattr(target, "bias", None) is not None:
            yield target, "bias", 0


def _axis_of(layer: Any, is_output: bool) -> int:
    """The axis of the weight that meets the layer's outputs, or its inputs."""
    is_convolution = hasattr(layer, "transposed") and getattr(layer, "groups", None) == 1
    if isinstance(layer, nn.Linear) or (is_convolution and not layer.transposed):
        return int(not is_output)
    is_gpt2s = any(kind.__name__ == "Conv1D" for kind in type(layer).__mro__)
    if is_convolution or is_gpt2s or (is_output and isinstance(layer, nn.Embedding)):
        return int(is_output)
    raise TypeError(
        f"It is not known which axis of {type(layer).__name__} to rotate as an "
        f"{'output' if is_output else 'input'}. Pass (module, name, axis) for each tensor to turn."
    )


def _checked_tensor(module: nn.Module, name: str, axis: int) -> Tensor:
    tensor, chain = getattr(module, name), chains(module).get(name)
    is_own = name in {
        *dict(module.named_parameters(recurse=False)),
        *dict(module.named_buffers(recurse=False)),
    }
    if nn.parameter.is_lazy(tensor) or ranks.is_sharded(tensor) or not (is_own or chain):
        reason = "is lazy, sharded or not the module's own"
    elif not tensor.is_floating_point():
        reason = f"is {tensor.dtype}, and not real"
    elif isinstance(chain, Weight) and chain.is_tied:
        reason = "is constrained and tied to another weight"
    else:
        return tensor
    raise ValueError(f"{type(module).__name__}.{name} cannot be rotated, since it {reason}.")


def _checked_start(start: Tensor, blocks: int, size: int) -> Tensor:
    if start.shape not in ((size, size), (blocks, size, size)):
        raise ValueError(
            f"start must have shape {(size, size)} or {(blocks, size, size)}, but has "
            f"{tuple(start.shape)}."
        )
    if has_values(start) and not defect(start) < _MOST_DEFECT:
        raise ValueError("start must be orthogonal. Divide a Hadamard matrix by √size.")
    return nearest_frames(start.detach(), start.dtype).contiguous()
