"""A kernel for frames behind walls, whose allowed region may be small and in several pieces."""

import math

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import State
from torch_stiefel.infer.mcmc.moves import Move, decide
from torch_stiefel.infer.mcmc.windows import Window
from torch_stiefel.transforms import PolarTransform

_FIRST_TRIES, _TRIAL_TRIES = 16, 256
_WANTED_RATE, _MOST_TRIES = 0.5, 64  # New frames for each chain, and tries, in an iteration.
_LEAST_TRIES_AT_ONCE = 32
_MOST_ENTRIES = 2**22


class Redraws(Move):
    """Try many uniform frames at once in place of a frame.

    Where only walls constrain the frame, that is rejection sampling within Gibbs. It runs only if
    warm-up finds that uniform frames meet a wall, and that those which do not are often chosen.
    """

    def __init__(self, target: Target) -> None:
        self.target, sites = target, target.space.sites
        self._sites = [k for k, x in enumerate(sites) if isinstance(x.transform, PolarTransform)]
        # The share of uniform frames that would be accepted. −1 marks a site that is given up.
        self._rates = [0.0] * len(self._sites)
        self._is_due = False

    def enter(self, window: Window) -> None:
        self._is_due = window.purpose != "arrive"

    def tuning(self) -> Values:
        return {"rates": torch.tensor(self._rates, dtype=torch.float64, device="cpu")}

    def restore(self, tuning: Values) -> None:
        if "rates" in tuning:  # Release 0.2.0 had no such kernel.
            self._rates = tuning["rates"].tolist()

    def __call__(self, values: Values, iteration: int) -> Values:
        is_due, self._is_due = self._is_due, False
        if not is_due and max(self._rates, default=0) <= 0:
            return {}
        state = State.of(values)
        for k, (index, rate) in enumerate(zip(self._sites, self._rates, strict=True)):
            if is_due and rate >= 0:
                state, self._rates[k] = self._trial(state, index, rate)
            elif rate * _MOST_TRIES > 0.01:
                tries = min(_WANTED_RATE / rate, _MOST_TRIES)
                period = math.ceil(min(_LEAST_TRIES_AT_ONCE, 0.5 / rate) / tries)
                if iteration % period == 0:
                    state = self._redraw(state, index, math.ceil(tries * period))[0]
        return state._asdict()

    def _trial(self, state: State, index: int, rate: float) -> tuple[State, float]:
        if not rate and not self._redraw(state, index, _FIRST_TRIES)[1].isneginf().any():
            return state, -1
        state, ratios = self._redraw(state, index, _TRIAL_TRIES)
        found = ratios.clamp(max=0).exp().mean().item()
        return state, (rate + found) / 2 if rate else found

    def _redraw(self, state: State, index: int, tries: int) -> tuple[State, Tensor]:
        """For one frame of the site. The log ratios of the densities are (tries, chains)."""
        space, chains = self.target.space, len(state.position)
        transform, start = space.sites[index].transform, sum(space.sizes[:index])
        assert isinstance(transform, PolarTransform)
        n, p = transform.n, transform.p
        start += n * p * int(torch.randint(space.sizes[index] // (n * p), (), device="cpu"))
        x = state.position[:, start : start + n * p].view(chains, n, p)
        matrix = transform._expanded(x)
        tries = max(1, min(tries, _MOST_ENTRIES // state.position.numel()))
        # Any root of XᵀX would do, since the frames that multiply it are uniform.
        root = torch.linalg.cholesky_ex(matrix.mT @ matrix)[0].mT
        frames = uniform_frames(x.new_empty(tries, chains, n, p).normal_(), False)
        positions = state.position.repeat(tries, 1, 1)
        positions[..., start : start + n * p] = (frames @ root - matrix + x).flatten(2)
        ratios = self._log_densities(positions) - state.log_density
        ratios = ratios.nan_to_num(-math.inf, -math.inf, -math.inf)
        # Multiple-try Metropolis with independent proposals (Liu, Liang and Wong, 2000).
        chosen = (ratios - torch.empty_like(ratios).exponential_().log()).argmax(0, keepdim=True)
        log_ratio = ratios.logsumexp(0) - ratios.scatter(0, chosen, 0).logsumexp(0)
        position = positions[chosen[0], torch.arange(chains, device=chosen.device)]
        position = position.where(decide(log_ratio)[0].unsqueeze(-1), state.position)
        return State.at(self.target, position), ratios

    def _log_densities(self, positions: Tensor) -> Tensor:
        """Of (tries, chains, size). Only compiled C++ takes any number of rows in fixed memory."""
        if hasattr(self.target, "trajectory"):
            return self.target(positions.flatten(0, 1))[0].view(positions.shape[:2])
        return torch.stack([self.target(one)[0] for one in positions])
