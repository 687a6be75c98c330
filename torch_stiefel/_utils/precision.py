"""A warning for when torch has been told to round the inputs of float32 matrix products."""

import functools

import torch

from torch_stiefel._upstream.autograd import runs_while_tracing
from torch_stiefel._utils.warnings import ApproximationWarning, warn


def warn_if_reduced_precision(like: torch.Tensor, consequence: str) -> None:
    """Warn if products of tensors such as `like` may run in TF32 or bfloat16.

    It reads no values, works under `torch.compile`, and gives each warning once in a process.

    Args:
        like: Only its dtype and device matter.
        consequence: Completes the sentence "..., so {consequence}."
    """
    if like.dtype in (torch.float32, torch.complex64):
        _check_backend(like.device.type, consequence)


# The compiler cannot trace a warning. This runs it while tracing instead.
@runs_while_tracing
def _check_backend(device_type: str, consequence: str) -> None:
    if precision := reduced_precision(device_type):
        _warn_once(precision, consequence)


def reduced_precision(device_type: str) -> str | None:
    """The format, "tf32" or "bf16", to which float32 products may be rounded there, if any."""
    if device_type not in ("cuda", "cpu", "xpu"):
        return None
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    try:
        precision = backend.matmul.fp32_precision
    except AttributeError:  # Before torch 2.9 one switch serves all backends.
        names = {"high": "tf32", "medium": "tf32" if device_type == "cuda" else "bf16"}
        precision = names.get(torch.get_float32_matmul_precision())
    return precision if precision in ("tf32", "bf16") else None


@functools.cache
def _warn_once(precision: str, consequence: str) -> None:
    warn(
        f"float32 matrix products are allowed to run in {precision}, so {consequence}. "
        'Call torch.set_float32_matmul_precision("highest"), or use float64.',
        ApproximationWarning,
    )
