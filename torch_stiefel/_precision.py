"""A warning for when torch has been told to round the inputs of float32 matrix products."""

import functools

import torch

from torch_stiefel._warnings import ApproximationWarning, warn


def warn_if_reduced_precision(like: torch.Tensor, consequence: str) -> None:
    """Warn if products of tensors such as `like` may run in TF32 or bfloat16.

    It reads no values, works under `torch.compile`, and gives each warning once in a process.

    Args:
        like: Only its dtype and device matter.
        consequence: Completes the sentence "..., so {consequence}."
    """
    if like.dtype == torch.float32:
        _check_backend(like.device.type, consequence)


# The compiler cannot trace a warning. This runs it while tracing instead.
@torch.compiler.assume_constant_result
def _check_backend(device_type: str, consequence: str) -> None:
    if device_type == "cuda":
        precision = torch.backends.cuda.matmul.fp32_precision
    elif device_type in ("cpu", "xpu"):
        precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    else:
        return
    if precision in ("tf32", "bf16"):
        _warn_once(precision, consequence)


@functools.cache
def _warn_once(precision: str, consequence: str) -> None:
    warn(
        f"float32 matrix products are allowed to run in {precision}, so {consequence}. "
        'Call torch.set_float32_matmul_precision("highest"), or use float64.',
        ApproximationWarning,
    )
