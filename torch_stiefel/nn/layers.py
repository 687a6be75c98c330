"""Making a module's weight orthonormal."""

from typing import TypeVar

import torch
from torch import nn
from torch.nn.utils import parametrize

from torch_stiefel._checks import check_choice
from torch_stiefel._upstream.parametrize import register
from torch_stiefel.nn.maps import METHODS

AnyModule = TypeVar("AnyModule", bound=nn.Module)

_CONVOLUTIONS = (
    nn.Conv1d,
    nn.Conv2d,
    nn.Conv3d,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)


def orthogonal(
    module: AnyModule,
    name: str = "weight",
    *,
    method: str = "cayley",
    blocks: int = 1,
    stack: bool | None = None,
    orthogonal_map: str | None = None,
    use_trivialization: bool = True,
) -> AnyModule:
    """Keep a weight orthonormal: its columns if it is tall, its rows if it is wide.

    The weight becomes the frame nearest to its present value, so an orthonormal one is kept, and
    the same goes for any tensor assigned to it later. A deficient rank is completed to a frame.
    For n × p matrices the map takes O(np²) time and O(np) state. Complex weights are refused.

    Args:
        module: Changed in place.
        name: The name of a parameter or buffer with at least two axes.
        method: `"cayley"`, `"givens"` or `"polar"`.
        blocks: Cut the rows into this many equal blocks, each orthonormal by itself: 3 for the
            gates of a GRU, 4 for those of an LSTM, `groups` for a grouped convolution.
        stack: If true, axes before the last two are a batch of independent matrices. If false,
            all axes after the first are flattened. The default is false for torch's convolutions
            and true for other modules.
        orthogonal_map: Accepted so that calls to torch's function run unchanged. Each of its maps
            is a chart around a base, for which the default method stands in.
        use_trivialization: Likewise accepted, and without effect: the base is always kept.

    Returns:
        `module`.
    """
    check_choice("method", method, tuple(METHODS))
    check_choice("orthogonal_map", orthogonal_map, (None, "matrix_exp", "cayley", "householder"))
    _check_weight(module, name)
    if stack is None:
        stack = not isinstance(module, _CONVOLUTIONS)
    register(module, name, METHODS[method](blocks=blocks, stack=stack))
    return module


def _check_weight(module: nn.Module, name: str) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"module must be a torch.nn.Module, not {type(module).__name__}. Pass the layer and "
            "the name of its weight, or use torch_stiefel.geometry.polar on a tensor."
        )
    owner = type(module).__name__
    if parametrize.is_parametrized(module, name):
        raise ValueError(
            f"{owner}.{name} is already parametrised. Call "
            f"torch.nn.utils.parametrize.remove_parametrizations(module, {name!r}) first."
        )
    tensors = {
        **dict(module.named_parameters(recurse=False, remove_duplicate=False)),
        **dict(module.named_buffers(recurse=False, remove_duplicate=False)),
    }
    if name not in tensors:
        raise ValueError(
            f"{owner} has no parameter or buffer {name!r} of its own; it has {list(tensors)}. "
            "Pass one of these as name, or pass the submodule that holds the weight."
        )
    if nn.parameter.is_lazy(tensors[name]):
        raise ValueError(f"{owner}.{name} has no shape yet. Run one forward pass first.")
    if hasattr(tensors[name], "manifold"):
        raise ValueError(f"{owner}.{name} is a geoopt parameter. Convert it with from_geoopt.")


class StiefelLinear(nn.Linear):
    """`torch.nn.Linear` with an orthonormal weight, of shape (out_features, in_features).

    With out_features ≥ in_features the weight preserves lengths. Otherwise it projects on
    orthonormal directions.

    Args:
        in_features: Size of the input's last axis.
        out_features: Size of the output's last axis.
        bias: Whether to add a learned bias.
        method: `"cayley"`, `"givens"` or `"polar"`.
        device: As for `torch.nn.Linear`.
        dtype: As for `torch.nn.Linear`, but not complex.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        method: str = "cayley",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device=device, dtype=dtype)
        orthogonal(self, method=method)
