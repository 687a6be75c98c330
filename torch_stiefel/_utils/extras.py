"""Imports of optional dependencies, and of those that an install for layers alone leaves out."""

import importlib
from typing import Any

import torch

_PACKAGES = {"pyro": "pyro-ppl", "sklearn": "scikit-learn"}


def require(module: str, extra: str | None = None) -> Any:
    """Import `module`, or say what is wrong and name the command that mends it."""
    root = module.partition(".")[0]
    package = _PACKAGES.get(root, root)
    # Pyro 1.9.2 and geoopt 0.5.1 call torch.jit.script as they are imported.
    lacks_script = root in ("pyro", "geoopt") and not hasattr(torch.jit, "script")
    try:
        return importlib.import_module(module)
    except (ImportError, AttributeError) as error:
        if lacks_script:
            raise ImportError(
                f"This needs {package}, which cannot be imported with torch {torch.__version__}: "
                f'torch.jit.script is gone. Run `pip install "torch<2.16" {package}`. With this '
                "torch, torch_stiefel's nn, geometry, special and transforms still work."
            ) from error
        if not isinstance(error, ImportError):
            raise
        target = f'".[{extra}]"' if extra else "."
        raise ImportError(
            f"This needs {package}. Run `pip install {target}` in a clone of torch_stiefel, "
            f"or `pip install {package}`."
        ) from error
