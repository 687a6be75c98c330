"""Imports of optional dependencies, and of those that an install for layers alone leaves out."""

import importlib
from typing import Any

_PACKAGES = {"pyro": "pyro-ppl", "sklearn": "scikit-learn"}


def require(module: str, extra: str | None = None) -> Any:
    """Import `module`, or say what is wrong and name the command that mends it."""
    root = module.partition(".")[0]
    package = _PACKAGES.get(root, root)
    try:
        return importlib.import_module(module)
    except ImportError as error:
        target = f'".[{extra}]"' if extra else "."
        raise ImportError(
            f"This needs {package}. Run `pip install {target}` in a clone of torch_stiefel, "
            f"or `pip install {package}`."
        ) from error
