"""A kernel for frames behind walls, whose allowed region may be small and in several pieces."""

import math

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import State
from torch_stiefel.infer.mcmc.kernels import Kernel, decide
from torch_stiefel.infer.mcmc.windows import Window
from torch_stiefel.transforms import PolarTransform

_FIRST_TRIES, _TRIAL_CALLS = 16, 4
_MOST_TRIES, _LEAST_TRIES = 64, 32  # In one call. Fewer would not repay its overhead.
# Allowed proposals for each chain and iteration. Those of two columns seldom go far.
_WANTED_FRAMES, _WANTED_PAIRS = 0.5, 2.0
_MOST_ENTRIES = 2**22


class Redraws(Kernel):
    """Try many uniform frames at once in place of a frame.

    Where only walls constrain the frame, that is rejection sampling within Gibbs. If too few
    frames are allowed, two columns at a time are also redrawn within their plane. It runs only if
    warm-up finds that uniform frames meet a wall, and that those which do not are often accepted.
    """

    def __init__(self, target: Target) -> None:
        self.target, sites = target, target.space.sites
        self._sites = [k for k, x in enumerate(sites) if isinstance(x.transform, PolarTransform)]
        # The shares of frames and of pairs that would be accepted. −1 marks what is given up.
        self._rates = [[0.0, 0.0] for _ in self._sites]
        self._is_due = False

    def enter(self, window: Window) -> None:
        self._is_due = window.purpose != "initial"

    def tuning(self) -> Values:
        return {"rates": torch.tensor(self._rates, dtype=torch.float64, device="cpu")}

    def restore(self, tuning: Values) -> None:
        if "rates" in tuning:  # Release 0.2.0 had no such kernel.
            self._rates = tuning["rates"].tolist()

    def __call__(self, values: Values, iteration: int) -> Values:
        is_due, self._is_due = self._is_due, False
        if not is_due and max(map(max, self._rates)) <= 0:
            return {}
        state = State.of(values)
        for index, rates in zip(self._sites, self._rates, strict=True):
            if is_due and rates[0] >= 0:
                state, rates[:] = self._trial(state, index, rates)
                continue
            for is_pair, rate in enumerate(rates):
                if rate * _MOST_TRIES > 0.01:
                    tries = min((_WANTED_PAIRS if is_pair else _WANTED_FRAMES) / rate, _MOST_TRIES)
                    period = max(1, round(min(_LEAST_TRIES, 0.5 / rate) / tries))
                    if iteration % period == 0:
                        state = self._redraw(state, index, math.ceil(tries * period), is_pair)[0]
        return state._asdict()

    def _trial(self, state: State, index: int, known: list[float]) -> tuple[State, list[float]]:
        if not any(known) and not self._redraw(state, index, _FIRST_TRIES)[1].isneginf().any():
            return state, [-1, -1]
        rates = [0.0, 0.0]
        for is_pair in range(min(2, self.target.space.sites[index].shape[-1])):
            for _ in range(_TRIAL_CALLS):
                state, ratios = self._redraw(state, index, _MOST_TRIES, is_pair)
                rates[is_pair] += ratios.clamp(max=0).exp().mean().item() / _TRIAL_CALLS
            if known[is_pair]:
                rates[is_pair] = (rates[is_pair] + known[is_pair]) / 2
            if rates[0] * _MOST_TRIES > _WANTED_FRAMES / 2:
                break
        return state, rates

    def _redraw(
        self, state: State, index: int, tries: int, is_pair: int = False
    ) -> tuple[State, Tensor]:
        """For one frame of the site. The log ratios of the densities are (tries, chains)."""
        space, chains = self.target.space, len(state.position)
        transform, start = space.sites[index].transform, sum(space.sizes[:index])
        assert isinstance(transform, PolarTransform)
        n, p = transform.n, transform.p
        start += n * p * int(torch.randint(space.sizes[index] // (n * p), (), device="cpu"))
        tries = max(1, min(tries, _MOST_ENTRIES // state.position.numel()))
        positions = state.position.repeat(tries, 1, 1)
        x = positions[..., start : start + n * p].view(tries, chains, n, p)
        matrix = transform._expanded(x[0])
        if is_pair:
            columns = torch.randperm(p, device=x.device)[:2]
            turns = uniform_frames(x.new_empty(tries, chains, 2, 2).normal_(), False)
            x.index_add_(-1, columns, matrix[..., columns] @ turns - matrix[..., columns])
        else:  # Any root of XᵀX would do, since the frames that multiply it are uniform.
            root = torch.linalg.cholesky_ex(matrix.mT @ matrix)[0].mT
            x += uniform_frames(x.new_empty(x.shape).normal_(), False) @ root - matrix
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
