"""Pyro's private marks on sample sites, and the validation switches of Pyro and torch."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
from torch.distributions import Distribution


def is_deterministic(site: Mapping[str, Any]) -> bool:
    """Whether `pyro.deterministic` made this site."""
    return bool(site["infer"].get("_deterministic"))


@contextmanager
def validation_off() -> Iterator[None]:
    """Pyro's own block would leave torch's switch set to Pyro's, whatever it was before."""
    torch_default = Distribution._validate_args
    try:
        with pyro.validation_enabled(False):
            yield
    finally:
        Distribution.set_default_validate_args(torch_default)
