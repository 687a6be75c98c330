"""What a layer must know of transformers and PEFT, which give it no hook. Neither is imported."""

import sys
from itertools import islice
from types import FrameType

from torch import Tensor, nn

from torch_stiefel._upstream.passes import callers

_NEAR = 12  # Frames between PEFT's call and a parametrisation's.


def is_loading() -> bool:
    """Whether `from_pretrained` is under way. It sets tensors itself, past `load_state_dict`."""
    return "transformers.modeling_utils" in sys.modules and any(
        _is_in(frame, "transformers.modeling_utils", "from_pretrained") for frame in callers()
    )


def is_loaded(tensor: Tensor) -> bool:
    """Whether `from_pretrained` found this tensor in the checkpoint."""
    return getattr(tensor, "_is_hf_initialized", False)


def mark_loaded(tensor: Tensor) -> None:
    """Keep `from_pretrained` from reporting this tensor as missing, and from replacing it."""
    tensor._is_hf_initialized = True  # type: ignore[attr-defined]


def layer_being_merged() -> nn.Module | None:
    """The layer to whose weight PEFT is about to add an adapter, if that is who calls."""
    if "peft" in sys.modules:
        for frame in islice(callers(), _NEAR):
            if _is_in(frame, "peft.tuners", "merge"):
                adapter = frame.f_locals.get("self")
                return adapter.get_base_layer() if hasattr(adapter, "get_base_layer") else None  # type: ignore[union-attr]
    return None


def adapter_transfer(prefix: str) -> str | None:
    """`"get"` or `"set"`, if these keys are LoRA's and PEFT lists them to save or load them."""
    if ".lora_" in prefix and "peft" in sys.modules:
        for frame in callers():
            for way in ("get", "set"):
                if _is_in(frame, "peft.utils", f"{way}_peft_model_state_dict"):
                    return way
    return None


def _is_in(frame: FrameType, module: str, function: str) -> bool:
    return frame.f_code.co_name == function and frame.f_globals["__name__"].startswith(module)
