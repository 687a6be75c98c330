"""The options and bookkeeping that this package's own Markov chains share."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from tqdm.auto import tqdm

from torch_stiefel._checks import check_count, check_level, check_options
from torch_stiefel._random import resolve_seed
from torch_stiefel.infer.density.tuned import Values


@dataclass
class ChainOptions:
    """The options of `infer.sample` that every Markov chain here understands."""

    num_warmup: int = 500
    num_samples: int = 1000
    num_chains: int = 4
    thin: int = 1
    seed: Any = None
    progress: bool = True
    keep: Collection[str] | None = None
    target_acceptance: float | None = None

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def of(cls, method: str, options: Mapping[str, Any], *others: str) -> "ChainOptions":
        """`others` are options that the caller has taken out, for the message."""
        check_options(method, options, [*cls.names(), *others, "drop_invalid"])
        return cls(**options)

    def __post_init__(self) -> None:
        check_count("num_warmup", self.num_warmup, minimum=0)
        for name in ("num_samples", "num_chains", "thin"):
            check_count(name, getattr(self, name))
        if self.thin > self.num_samples:
            raise ValueError(f"thin={self.thin} would keep none of the {self.num_samples} draws.")
        if self.target_acceptance is not None:
            check_level(self.target_acceptance, "target_acceptance")
        self.seed = resolve_seed(self.seed)

    @property
    def num_stored(self) -> int:
        """Over all chains."""
        return self.num_chains * (self.num_samples // self.thin)

    def iterations(self) -> Iterator[tuple[int, bool]]:
        """Each iteration's number and whether its draw is stored, behind a progress bar."""
        for iteration in tqdm(range(self.num_warmup + self.num_samples), disable=not self.progress):
            done = iteration + 1 - self.num_warmup
            yield iteration, done > 0 and done % self.thin == 0

    def check_keep(self, sites: Collection[str]) -> list[str]:
        """The sites to return."""
        keep = sites if self.keep is None else self.keep
        wanted = [keep] if isinstance(keep, str) else list(keep)
        if not wanted or not set(wanted) <= set(sites):
            raise ValueError(f"keep must name some of the sites {list(sites)}, but is {keep!r}.")
        return wanted

    def info(self) -> dict[str, Any]:
        """The settings to record in a posterior."""
        skipped = ("progress", "keep", "target_acceptance")
        return {name: int(value) for name, value in asdict(self).items() if name not in skipped}


def in_dtype(samples: Values, dtype: Any) -> Values:
    """The floating-point sites in `dtype`."""
    return {name: x.to(dtype) if x.is_floating_point() else x for name, x in samples.items()}
