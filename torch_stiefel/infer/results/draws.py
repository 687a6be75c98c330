"""Storage for the draws of a run, allocated once and filled in blocks."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.options import kept_sites
from torch_stiefel.infer.processes import padded
from torch_stiefel.infer.results.memory import check_draws_fit

Values = dict[str, Tensor]
Kinds = Mapping[str, tuple[torch.Size, torch.dtype]]

# The entries of a chain's state that are kept as the sampler's statistics.
STATS = ("log_density", "energy", "acceptance", "diverging", "num_steps")
_STATS_BYTES = 33
# A site this small is stored even if not asked for: aligning the others may need it.
_SMALL_SITE = 256
_BLOCK_ENTRIES = 2**22


def kinds_of(space: Any) -> Kinds:
    """The shape and dtype of each latent and deterministic site of a `Space`."""
    kinds = {site.name: (site.shape, site.dtype) for site in space.sites}
    return kinds | {name: (value.shape, value.dtype) for name, value in space.derived.items()}


class Draws:
    """The kept sites and the sampler's statistics, each of shape (chains, draws, ...).

    A site may grow from one draw to the next. Smaller draws are then filled up with zeros.
    """

    def __init__(
        self,
        sites: Any,
        chains: int,
        length: int,
        keep: Collection[str] | None,
        device: torch.device | None = None,
        needed: Collection[str] = (),
    ) -> None:
        """`sites` is a `Space`, or else `Kinds` that go on `device`. `needed` are stored too."""
        kinds, device = (sites, device) if device else (kinds_of(sites), sites.device)
        self.wanted = kept_sites(keep, kinds)
        self._site_entries = sum(shape.numel() for shape, _ in kinds.values())
        kinds = {
            name: (shape, dtype)
            for name, (shape, dtype) in kinds.items()
            if name in self.wanted or name in needed or shape.numel() <= _SMALL_SITE
        }
        sizes = {name: shape.numel() * dtype.itemsize for name, (shape, dtype) in kinds.items()}
        check_draws_fit(
            {k: chains * length * size for k, size in (sizes | {"stats": _STATS_BYTES}).items()},
            device,
            "Pass thin=k to keep every k-th draw, or keep=[...] to store only some sites.",
        )
        self.samples = {
            name: torch.empty((chains, length, *shape), dtype=dtype, device=device)
            for name, (shape, dtype) in kinds.items()
        }
        self.stats: Values = {}
        self.count, self._chains, self._length, self._block = 0, chains, length, 0
        self._waiting: list[Values] = []

    def add(self, state: Values) -> bool:
        """Take one state of every chain. True when it is time to `flush`."""
        if not self._block:
            entries = sum(x.numel() for x in state.values()) + self._chains * self._site_entries
            self._block = max(1, _BLOCK_ENTRIES // entries)
        self._waiting.append(state)
        return len(self._waiting) >= self._block

    def flush(self, record: Callable[[Values], Values]) -> None:
        """Turn the waiting states into site values. Safe to repeat after an interruption."""
        if not self._waiting:
            return
        rows, shape = _Rows(self._waiting), (self._chains, len(self._waiting))
        values = record(rows)
        samples = {name: values[name].unflatten(0, shape) for name in self.samples}
        stats = {name: rows[name].unflatten(0, shape) for name in STATS if name in self._waiting[0]}
        self.extend(samples, stats)

    def extend(self, samples: Values, stats: Values) -> None:
        """Append a block of draws, such as `filled` gave."""
        block = slice(self.count, self.count + next(iter(samples.values())).shape[1])
        for stores, values in ((self.samples, samples), (self.stats, stats)):
            for name, value in values.items():
                whole = (self._chains, self._length, *value.shape[2:])
                store = padded(stores[name], [whole]) if name in stores else value.new_empty(whole)
                store[:, block] = padded(value, [store[:, block].shape])
                stores[name] = store
        self.count, self._waiting = block.stop, []

    def filled(self) -> tuple[Values, Values]:
        """The samples and statistics stored so far."""
        samples, stats = (
            {name: store[:, : self.count] for name, store in group.items()}
            for group in (self.samples, self.stats)
        )
        return samples, stats


class _Rows(dict[str, Tensor]):
    """Several states as one, with a row for each chain and draw. Entries are joined when read."""

    def __init__(self, states: Sequence[Values]) -> None:
        self._states = states

    def __missing__(self, name: str) -> Tensor:
        parts = [state[name] for state in self._states]
        if len(shapes := {part.shape for part in parts}) > 1:
            parts = [padded(part, list(shapes)) for part in parts]
        self[name] = torch.stack(parts, 1).flatten(0, 1)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._states[0]
