"""A `PyroSample` that computes its value, which Pyro allows only from 1.9.2."""

from typing import Any

import pyro
from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from torch import Tensor

_TAKES_TENSORS = not pyro.__version__.startswith(("1.9.0", "1.9.1"))


def computed(module: Any, value: Tensor) -> Any:
    """What the function of a `PyroSample` returns, for a deterministic site with this value."""
    if _TAKES_TENSORS:
        return value
    if module._pyro_context.active:
        _NextIsDeterministic(value).__enter__()
    return Delta(value, event_dim=value.dim()).mask(False)


class _NextIsDeterministic(Messenger):
    """Rewrites the one sample statement that the module makes next, and leaves."""

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value

    def _pyro_sample(self, msg: Any) -> None:
        msg.update(value=self.value, is_observed=True, infer={"_deterministic": True})

    def _pyro_post_sample(self, msg: Any) -> None:
        self.__exit__(None, None, None)
