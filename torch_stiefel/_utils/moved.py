"""Old pickles name a class by the module that held it then."""

import sys
from types import ModuleType


def keep_for_pickles(old_module: str, *contents: object) -> None:
    """Let `old_module`, which no longer exists, still give these classes and functions.

    Call it from the `__init__` of the nearest package above `old_module` that does exist.
    """
    alias = sys.modules.setdefault(old_module, ModuleType(old_module))
    vars(alias).update({one.__name__: one for one in contents})  # type: ignore[attr-defined]
    parent = old_module.rpartition(".")[0]
    if parent not in sys.modules:
        keep_for_pickles(parent)
