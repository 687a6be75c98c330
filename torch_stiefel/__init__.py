"""Orthonormal matrices in PyTorch and Pyro.

Subpackages load on first use, so that a training script that needs only `nn` never imports Pyro.
"""

import importlib
from types import ModuleType

from torch_stiefel._warnings import (
    ApproximationWarning,
    ConvergenceWarning,
    PerformanceWarning,
    PriorWarning,
)

__version__ = "0.2.0"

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


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
