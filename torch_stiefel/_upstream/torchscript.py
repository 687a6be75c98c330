"""Torch 2.16 has no `torch.jit.script`, with which Pyro 1.9.2 and geoopt 0.5.1 decorate functions.

Those functions are plain Python too, so the identity replaces it while the two are imported.
"""

import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch


def allow_imports_without_torchscript() -> None:
    """From now on Pyro and geoopt can be imported, by anyone. On an older torch, do nothing."""
    if not hasattr(torch.jit, "script"):
        sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name.partition(".")[0] not in ("pyro", "geoopt"):
            return None
        others = [one for one in sys.meta_path if not isinstance(one, _Finder)]
        spec = next(filter(None, (one.find_spec(name, path, target) for one in others)), None)
        if spec and spec.loader:
            spec.loader.exec_module = _with_script(spec.loader.exec_module)  # type: ignore[method-assign, assignment]
        return spec


def _with_script(execute: Callable[[ModuleType], None]) -> Callable[[ModuleType], None]:
    def wrapper(module: ModuleType) -> None:
        if hasattr(torch.jit, "script"):  # An outer import has supplied it.
            return execute(module)
        vars(torch.jit)["script"] = _identity
        try:
            return execute(module)
        finally:
            del vars(torch.jit)["script"]

    return wrapper


def _identity(function: Any, *args: Any, **kwargs: Any) -> Any:
    return function
