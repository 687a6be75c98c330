"""Every option of every engine: its rule, its limit, and whether a warning may advise it."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from functools import partial
from os import PathLike
from typing import Any

from torch_stiefel._utils.checks import (
    check_choice,
    check_count,
    check_level,
    check_options,
    check_positive,
)
from torch_stiefel._utils.random import resolve_seed

# The least and the most of each count. Past the most, a run would not end in any useful time.
COUNTS = {
    "num_warmup": (0, 10**7),
    "num_samples": (1, 10**8),
    "num_chains": (1, 2**16),
    "num_starts": (0, 2**12),
    "num_particles": (2, 2**16),
    "num_proposals": (100, 10**7),
    "guide_rank": (0, 2**12),
    "max_steps": (1, 10**8),
    "thin": (1, 10**8),
    "checkpoint_every": (1, 10**9),
    "batch_size": (1, 2**40),
}
_NUMBERS: dict[str, Callable[[Any], None]] = {
    "target_acceptance": partial(check_level, name="target_acceptance"),
    "learning_rate": partial(check_positive, "learning_rate"),
    "tolerance": partial(check_positive, "tolerance"),
}
_CHOICES = {
    "anchor": (False, True, "cayley", "givens"),
    "align": (False, True),
    "compile": (False, True, "auto"),
    "linear_response": (False, True),
}
_MAY_BE_NONE = ("seed", "tolerance", "batch_size", "target_acceptance")


@dataclass
class ChainOptions:
    """The options of `infer.sample` that every Markov chain takes, checked."""

    num_warmup: int = 500
    num_samples: int = 1000
    num_chains: int = 4
    seed: int | None = None
    progress: bool = True
    target_acceptance: float | None = None  # By default, each move's own.
    thin: int = 1
    keep: Collection[str] | None = None
    checkpoint: str | PathLike[str] | None = None
    checkpoint_every: int = 200
    distributed: bool = False

    def __post_init__(self) -> None:
        vars(self).update(checked(**self.settings()))

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def of(cls, method: str, options: Mapping[str, Any], *others: str) -> "ChainOptions":
        """From the options of a `fit`. `others` names those that the caller has taken out."""
        check_options(method, options, [*cls.names(), *others])
        return cls(**options)

    def settings(self) -> dict[str, Any]:
        """The options on which the draws depend."""
        others = ("progress", "keep", "checkpoint", "distributed")
        return {name: value for name, value in vars(self).items() if name not in others}


def checked(**options: Any) -> dict[str, Any]:
    """The options as plain Python values, fit to be saved. A bad one is refused by name."""
    settings = {name: _checked(name, value) for name, value in options.items()}
    thin, num_samples = settings.get("thin", 1), settings.get("num_samples", 1)
    if thin > num_samples:
        raise ValueError(f"thin={thin} would keep none of the {num_samples} draws. Lower it.")
    if (count := settings.get("num_particles", 0)) % 2:
        raise ValueError(f"num_particles must be even, for mirrored pairs, but is {count}.")
    return settings


def _checked(name: str, value: Any) -> Any:
    if value is None and name in _MAY_BE_NONE:
        return None
    if name == "seed":
        return resolve_seed(value)
    if name in COUNTS:
        check_count(name, value, *COUNTS[name])
        return int(value)
    if name in _NUMBERS:
        _NUMBERS[name](value)
        return float(value)
    check_choice(name, value, _CHOICES[name])
    return value


def option_names(engine: Callable[..., object]) -> list[str]:
    """An engine's keyword-only parameters."""
    parameters = inspect.signature(engine).parameters.values()
    return [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]


def kept_sites(keep: Collection[str] | None, sites: Collection[str]) -> list[str]:
    """The names that the option `keep` asks for, checked."""
    wanted = list(sites) if keep is None else [keep] if isinstance(keep, str) else list(keep)
    if not wanted or not set(wanted) <= set(sites):
        raise ValueError(f"keep must name some of the sites {list(sites)}, but is {keep!r}.")
    return wanted


def advice(remedies: Mapping[str, str], taken: Collection[str]) -> str:
    """One sentence of those remedies whose option, their key, is `taken`; key "" always holds."""
    usable = [text for option, text in remedies.items() if not option or option in taken]
    sentence = ", or ".join(usable)
    return f"{sentence[:1].upper()}{sentence[1:]}." if usable else ""
