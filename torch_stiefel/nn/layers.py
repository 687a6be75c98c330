"""Making a module's weight orthonormal."""

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.nn._nearest import defect, working_dtype
from torch_stiefel.nn.layout import Layout
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.nn.owners import CONVOLUTIONS, check_plain_weight, register_map
from torch_stiefel.nn.ties import AnyModule


def orthogonal(
    module: AnyModule,
    name: str = "weight",
    orthogonal_map: str | None = None,
    *,
    method: str = "cayley",
    blocks: int = 1,
    stack: bool | None = None,
    use_trivialization: bool = True,
) -> AnyModule:
    """Keep a weight orthonormal: its columns if it is tall, its rows if it is wide.

    The weight becomes the frame nearest to its present value, so an orthonormal one is kept, and
    the same goes for any tensor assigned to it later. A deficient rank is completed to a frame.
    For n × p matrices the map takes O(np²) time and O(np) state. A complex weight stays unitary.

    One weight is not worth an SVD: torch's default random initialisation, with both sides at least
    1024. It becomes the Q of its QR factorisation, which is as random as the nearest frame.

    The map takes over the weight's `Parameter`, so an optimiser that holds it goes on training it,
    and every module that shares it shares the orthonormal weight.

    Args:
        module: Changed in place.
        name: The name of a parameter or buffer with at least two axes.
        orthogonal_map: The map by which checkpoints of torch's parametrisation are read, by default
            torch's own for this shape. Training uses `method` whatever this is.
        method: `"cayley"`, `"cholesky"`, `"givens"` or `"polar"`. Givens rotations are real.
        blocks: Cut the rows into this many equal blocks, each orthonormal by itself: 3 for the
            gates of a GRU, 4 for those of an LSTM, `groups` for a grouped convolution.
        stack: If true, axes before the last two are a batch of independent matrices. If false,
            all axes after the first are flattened. The default is false for torch's convolutions
            and true for other modules.
        use_trivialization: False if torch's checkpoints have no base. Here one is always kept.

    Returns:
        `module`.
    """
    check_choice("method", method, tuple(METHODS))
    check_choice("orthogonal_map", orthogonal_map, (None, "matrix_exp", "cayley", "householder"))
    check_plain_weight(module, name)
    if stack is None:
        stack = not isinstance(module, CONVOLUTIONS)
        if not stack:
            _check_kernels(getattr(module, name), blocks)
    frame_map = METHODS[method](blocks=blocks, stack=stack)
    register_map(module, name, frame_map).torch_options = orthogonal_map, use_trivialization
    return module


@full_precision
@torch.no_grad()
def _check_kernels(weight: Tensor, blocks: int) -> None:
    """Refuse to guess for a convolution that comes from torch's parametrisation."""

    def is_orthonormal(layout: Layout) -> bool:
        frames = layout.to_frames(weight).to(working_dtype(weight.dtype))
        return bool(defect(frames) < max(1e-4, 4 * torch.finfo(weight.dtype).eps))

    if (
        has_values(weight)
        and weight.dim() > 2
        and (weight.is_floating_point() or weight.is_complex())
    ):
        shape = tuple(weight.shape)
        is_stack = is_orthonormal(Layout.of(shape, 1, stack=True))
        if is_stack and not is_orthonormal(Layout.of(shape, blocks, stack=False)):
            raise ValueError(
                "This convolution is orthonormal in its last two axes, as torch's parametrisation "
                "makes it. Pass stack=True to keep it, or stack=False to replace it by the nearest "
                "orthonormal filter bank."
            )


class StiefelLinear(nn.Linear):
    """`torch.nn.Linear` with an orthonormal weight, of shape (out_features, in_features).

    With out_features ≥ in_features the weight preserves lengths. Otherwise it projects on
    orthonormal directions.

    Args:
        in_features: Size of the input's last axis.
        out_features: Size of the output's last axis.
        bias: Whether to add a learned bias.
        method: `"cayley"`, `"cholesky"`, `"givens"` or `"polar"`.
        device: As for `torch.nn.Linear`.
        dtype: As for `torch.nn.Linear`.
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
