"""The Markov chain of the Dirichlet process mixture, with all chains' clusters in one tensor."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.models.langevin.clusters import MixtureProblem, pad_components
from torch_stiefel.models.langevin.kernels import decide
from torch_stiefel.models.langevin.options import ChainOptions
from torch_stiefel.models.langevin.orientation import EXACT_UP_TO, redraw
from torch_stiefel.models.langevin.seating import Table, reseat
from torch_stiefel.models.langevin.split_merge import split_or_merge

_FIRST_CLUSTERS = 8
_CONCENTRATION_STEPS = 2
# Candidates for new clusters are drawn in batches: a few if κ is about to change, else many.
_SHARED_CANDIDATES, _OWN_CANDIDATES = 6, 256


class Restaurant:
    """The state: labels (chains, N), G (chains, K, n, p), and the coordinates of κ.

    Clusters are in descending size, and the last slot is empty in every chain.
    """

    def __init__(self, problem: MixtureProblem, chains: int, seed: int) -> None:
        self.problem, self._generator = problem, np.random.default_rng(seed)
        self._host_frames = problem.frames.flatten(1).cpu().numpy()
        self._candidates: list[list[tuple[Tensor, Tensor, Tensor, float]]] = [[]]
        self.labels, self.frame, self.position = problem.start(chains, _FIRST_CLUSTERS)
        self._tidy()
        self._refresh()

    def step(self) -> None:
        """Reseat every observation, try a split or merge, and update the clusters."""
        self._sweep()
        self._tidy()
        size, _, p = self.problem.frames.shape
        # The move forgets G, so it needs exact draws to follow it.
        if size > 1 and p <= EXACT_UP_TO:
            spare = self.frame.shape[1] - 1
            moved = split_or_merge(self.problem, self.labels, self.position, spare)
            self.labels, self.position = moved
            self._tidy()
        self.frame = redraw(self.frame, self.sums * self._concentration().unsqueeze(-2))
        self._update_concentration()
        self._refresh()

    def draw(self) -> Values:
        """The sites of the present state."""
        size = self.labels.shape[1]
        fit = (self.frame * self.sums).sum(-2) * self.concentration
        return {
            "num_clusters": (self.counts > 0).sum(-1),
            "cluster_fit": (fit.sum(-1) - self.counts * self._log_normalizer).sum(-1),
            "assignments": self.labels.int(),
            "weights": self.counts / (size + self.problem.alpha),
            "frame": self.frame,
            "concentration": self.concentration,
        }

    def _concentration(self) -> Tensor:
        return self.problem.coordinates.concentration(self.position)

    def _refresh(self) -> None:
        self.concentration = self._concentration()
        self._log_normalizer = self.problem.log_normalizer(self.concentration)

    def _tidy(self) -> None:
        slots = self.frame.shape[1]
        counts, sums = self.problem.statistics(self.labels, slots + 1)
        order = counts.argsort(dim=-1, descending=True, stable=True)
        self.labels = order.argsort(-1).gather(1, self.labels)
        order = order[:, : int((counts > 0).sum(-1).max()) + 1]
        chains = torch.arange(len(order), device=order.device).unsqueeze(-1)
        self.counts, self.sums = counts[chains, order], sums[chains, order]
        # An empty slot may borrow any valid parameters.
        order = order.clamp(max=slots - 1)
        self.frame = self.frame[chains, order]
        if not self.problem.shared:
            self.position = self.position[chains, order]

    def _sweep(self) -> None:
        problem, (chains, slots) = self.problem, self.frame.shape[:2]
        parameters = (self.frame * self.concentration.unsqueeze(-2)).flatten(2)
        densities = problem.frames.flatten(1) @ parameters.mT - self._log_normalizer.unsqueeze(1)
        if problem.shared:
            self._candidates = [[] for _ in range(chains)]
        opened: list[list[tuple[Tensor, Tensor]]] = [[] for _ in range(chains)]

        def open_table(chain: int, index: int) -> Table:
            offset, position, kappa, log_normalizer = self._next_candidate(chain)
            frame = Anchor.at(problem.frames[index]).apply(offset)
            opened[chain].append((frame, position))
            return Table((frame * kappa).flatten().cpu().numpy(), log_normalizer)

        rows = zip(self.labels.cpu().numpy(), densities.cpu().numpy(), strict=True)
        labels = [
            reseat(
                self._host_frames, *row, problem.alpha, partial(open_table, chain), self._generator
            )
            for chain, row in enumerate(rows)
        ]
        self.labels = torch.as_tensor(np.stack(labels), device=self.labels.device)
        grown = torch.arange(slots + max(map(len, opened)), device=self.labels.device) % slots
        self.frame = self.frame[:, grown]
        if not problem.shared:
            self.position = self.position[:, grown]
        for chain, tables in enumerate(opened):
            for slot, (frame, position) in enumerate(tables, slots):
                self.frame[chain, slot] = frame
                if not problem.shared:
                    self.position[chain, slot] = position

    def _next_candidate(self, chain: int) -> tuple[Tensor, Tensor, Tensor, float]:
        """For an observation at I: a new cluster's G, coordinates, κ and log normaliser."""
        problem, (_, n, p) = self.problem, self.problem.frames.shape
        pool = self._candidates[chain if problem.shared else 0]
        if not pool:
            if problem.shared:
                position = self.position.expand(-1, _SHARED_CANDIDATES, -1)
            else:
                position = problem.coordinates.draw(1, _OWN_CANDIDATES, p)
            kappa = problem.coordinates.concentration(position)
            offsets = MatrixLangevin(identity_like(kappa, n, p) * kappa.unsqueeze(-2)).sample()
            normalizers = problem.log_normalizer(kappa).tolist()
            for waiting, *parts in zip(
                self._candidates, offsets, position, kappa, normalizers, strict=True
            ):
                waiting.extend(zip(*parts, strict=True))
        return pool.pop()

    def _update_concentration(self) -> None:
        counts, alignment = self.problem.pool(self.counts, (self.frame * self.sums).sum(-2))
        log_density, (n, p) = self.problem.conditional(counts, alignment), self.frame.shape[2:]
        # Clusters come and go, so the step is set by their size and varied at random, not tuned.
        scale = (1 + counts * max(n - 1, 1) / 2).rsqrt().unsqueeze(-1) * 2.4 / p**0.5
        density = log_density(self.position)
        for _ in range(_CONCENTRATION_STEPS):
            step = scale * torch.empty_like(scale).uniform_(-0.7, 1).exp()
            proposal = self.position + step * torch.randn_like(self.position)
            proposed = log_density(proposal)
            taken, _ = decide(proposed - density)
            self.position = torch.where(taken.unsqueeze(-1), proposal, self.position)
            density = torch.where(taken, proposed, density)


def run_restaurant(problem: MixtureProblem, options: ChainOptions) -> Values:
    """Draws of every site, shaped (chains, draws, ...)."""
    size, n, p = problem.frames.shape
    sizes = {"assignments": 4 * size, "frame": 8 * n * p * 2 * _FIRST_CLUSTERS}
    check_draws_fit(
        {name: one * options.num_stored for name, one in sizes.items()},
        problem.frames.device,
        'Pass thin=k to keep every k-th draw, or use method="vi".',
    )
    state, draws = Restaurant(problem, options.num_chains, options.seed), []
    for _, is_stored in options.iterations():
        state.step()
        if is_stored:
            draws.append(state.draw())
    slots = max(draw["weights"].shape[-1] for draw in draws)
    draws = [pad_components(draw, slots) for draw in draws]
    return {name: torch.stack([draw[name] for draw in draws], 1) for name in draws[0]}
