"""Pyro's private marks on sample sites, and the validation switches of Pyro and torch."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.distributions import MaskedDistribution
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch.distributions import Distribution


def is_deterministic(site: Mapping[str, Any]) -> bool:
    """Whether `pyro.deterministic` made this site."""
    return bool(site["infer"].get("_deterministic"))


def is_in_markov_loop(site: Mapping[str, Any]) -> bool:
    """Whether this site is inside `pyro.markov`."""
    return "_markov_scope" in site["infer"]


def own_mask(distribution: Distribution) -> torch.Tensor | bool | None:
    """What was passed to a distribution's `.mask`, if that was the last thing done to it."""
    return distribution._mask if isinstance(distribution, MaskedDistribution) else None


@contextmanager
def whole_plates() -> Iterator[None]:
    """Plates ignore their `subsample_size`. Pyro lets no handler change that."""
    original = vars(SubsampleMessenger)["_subsample"]

    def whole(name: str, size: Any, subsample_size: Any, *rest: Any) -> Any:
        return original(name, size, None, *rest)

    try:
        SubsampleMessenger._subsample = staticmethod(whole)  # type: ignore[assignment]
        yield
    finally:
        SubsampleMessenger._subsample = original  # type: ignore[method-assign]


def mask_of(masked: Any) -> Any:
    """The mask of what a distribution's `mask` method returned."""
    return masked._mask


class Enumerating(EnumMessenger):
    """`poutine.enum` for use under `vmap`, which refuses the `.data` that Pyro asks for a shape."""

    def _pyro_post_sample(self, msg: Any) -> None:
        if torch.is_tensor(msg["value"]):
            placeholder = torch.empty((), device="meta").expand(msg["value"].shape)
            super()._pyro_post_sample(msg | {"value": placeholder})


def enumeration_id(site: Mapping[str, Any]) -> int | None:
    """The number that `Enumerating` gave this site, if it enumerated it."""
    return enumeration_ids(site).get(site["infer"].get("_enumerate_dim"))


def enumeration_ids(site: Mapping[str, Any]) -> dict[int, int]:
    """Which enumerated site runs along each dimension of this one's log density."""
    return site["infer"].get("_dim_to_id", {})


class _AlwaysOff:
    """Outranks the setting kept by a distribution built earlier, such as a `PyroSample` prior."""

    def __get__(self, distribution: object, owner: object = None) -> bool:
        return False

    def __set__(self, distribution: object, value: bool) -> None:
        vars(distribution)["_validate_args"] = value


@contextmanager
def validation_off() -> Iterator[None]:
    """Pyro's own block would leave torch's switch set to Pyro's, whatever it was before."""
    torch_default = vars(Distribution)["_validate_args"]
    try:
        with pyro.validation_enabled(False):
            Distribution._validate_args = _AlwaysOff()  # type: ignore[assignment]
            yield
    finally:
        Distribution._validate_args = torch_default
