"""Orthonormal matrices in PyTorch and Pyro.

Subpackages load on first use, so that a training script that needs only `nn` never imports Pyro.
"""

import importlib
from types import ModuleType

from torch_stiefel._upstream.torchscript import allow_imports_without_torchscript as _allow_imports
from torch_stiefel._utils.moved import keep_for_pickles as _keep_for_pickles
from torch_stiefel._utils.warnings import (
    ApproximationWarning,
    ConvergenceWarning,
    PerformanceWarning,
    PriorWarning,
)

__version__ = "0.3.0"

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "PerformanceWarning",
    "PriorWarning",
    "constraints",
    "datasets",
    "distributions",
    "geometry",
    "infer",
    "models",
    "nn",
    "plot",
    "special",
    "stats",
    "transforms",
]

_allow_imports()
_keep_for_pickles(
    "torch_stiefel._warnings",
    ApproximationWarning,
    ConvergenceWarning,
    PerformanceWarning,
    PriorWarning,
)


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
