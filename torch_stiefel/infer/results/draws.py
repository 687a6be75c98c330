"""Storage for the draws of a run, allocated once and filled in blocks."""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import Proposal, State
from torch_stiefel.infer.results.memory import check_draws_fit

# A site this small is stored even if not asked for: aligning the others may need it.
_SMALL_SITE = 256
_BLOCK_ENTRIES = 2**22
_STATS = {
    "log_density": torch.float64,
    "energy": torch.float64,
    "acceptance": torch.float64,
    "diverging": torch.bool,
    "num_steps": torch.int64,
}


class Draws:
    """The kept sites and the sampler's statistics, each of shape (chains, draws, ...)."""

    def __init__(
        self, space: Space, chains: int, length: int, keep: Collection[str] | None
    ) -> None:
        kinds = {site.name: (site.shape, site.dtype) for site in space.sites}
        kinds |= {name: (value.shape, value.dtype) for name, value in space.derived.items()}
        self.wanted = list(kinds) if keep is None else [keep] if isinstance(keep, str) else [*keep]
        if not self.wanted or not set(self.wanted) <= set(kinds):
            raise ValueError(f"keep must name some of the sites {list(kinds)}, but is {keep!r}.")
        kinds = {
            name: (shape, dtype)
            for name, (shape, dtype) in kinds.items()
            if name in self.wanted or shape.numel() <= _SMALL_SITE
        }
        check_draws_fit(
            {
                name: chains * length * s.numel() * dtype.itemsize
                for name, (s, dtype) in kinds.items()
            }
            | {name: chains * length * dtype.itemsize for name, dtype in _STATS.items()},
            space.device,
            "Pass thin=k to keep every k-th draw, or keep=[...] to store only some sites.",
        )

        def allocate(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
            return torch.empty((chains, length, *shape), dtype=dtype, device=space.device)

        self.samples = {name: allocate(*kind) for name, kind in kinds.items()}
        self.stats = {name: allocate((), dtype) for name, dtype in _STATS.items()}
        self.count = 0
        entries = space.size + sum(value.numel() for value in space.derived.values())
        self._block = max(1, _BLOCK_ENTRIES // (chains * entries))
        self._waiting: list[tuple[State, Proposal, int]] = []

    def add(self, target: Target, state: State, proposal: Proposal, num_steps: int) -> None:
        """Record one draw of every chain."""
        self._waiting.append((state, proposal, num_steps))
        if len(self._waiting) >= self._block:
            self.flush(target)

    def flush(self, target: Target) -> None:
        """Turn the waiting positions into site values. Safe to repeat after an interruption."""
        if not self._waiting:
            return
        states, proposals, steps = zip(*self._waiting, strict=True)
        positions = torch.stack([state.position for state in states], 1)
        block = slice(self.count, self.count + len(states))
        values = target.values(positions.flatten(0, 1))
        for name, store in self.samples.items():
            store[:, block] = values[name].unflatten(0, positions.shape[:2])
        joined = Proposal(
            states[0],
            torch.stack([proposal.energy for proposal in proposals], 1),
            torch.stack([proposal.energy_error for proposal in proposals], 1),
        )
        self.stats["log_density"][:, block] = torch.stack([one.log_density for one in states], 1)
        self.stats["energy"][:, block] = joined.energy
        self.stats["acceptance"][:, block] = joined.acceptance
        self.stats["diverging"][:, block] = joined.diverging
        self.stats["num_steps"][:, block] = positions.new_tensor(steps, dtype=torch.int64)
        self.count, self._waiting = block.stop, []

    def filled(self) -> tuple[Values, Values]:
        """The samples and statistics stored so far."""
        samples, stats = (
            {name: store[:, : self.count] for name, store in group.items()}
            for group in (self.samples, self.stats)
        )
        return samples, stats

    def restore(self, samples: Values, stats: Values) -> None:
        """Take back what `filled` gave."""
        self.count = stats["diverging"].shape[1]
        for stores, saved in ((self.samples, samples), (self.stats, stats)):
            for name, store in stores.items():
                store[:, : self.count] = saved[name]
