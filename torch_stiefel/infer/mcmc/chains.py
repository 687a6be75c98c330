"""The batched Markov kernel: a jittered Hamiltonian transition, then any reflections."""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import Proposal, State, propose, stages
from torch_stiefel.infer.mcmc.metric import Metric
from torch_stiefel.infer.mcmc.reflections import reflect
from torch_stiefel.infer.processes import Processes

_GOLDEN = (math.sqrt(5) - 1) / 2


class Tuning(NamedTuple):
    """All that warm-up learns."""

    metric: Metric
    step_size: Tensor  # (chains, 1)
    length: float  # The mean integration time, or 0 before it is first measured.
    axes: Values  # For the reflections of O(n) sites.


class Kernel:
    """Its randomness depends only on the seed and the iteration, so a run resumes anywhere."""

    def __init__(self, target: Target, seed: int, max_steps: int, processes: Processes) -> None:
        self.target, self.max_steps, self.processes = target, max_steps, processes
        self._first_seed = random.Random(seed).getrandbits(62)
        self._generator = torch.Generator(target.space.device)

    def noise(self, like: Tensor) -> Tensor:
        """Standard normal noise from the current iteration's stream."""
        return torch.empty_like(like).normal_(generator=self._generator)

    def begin(self, iteration: int, stream: int = 0) -> None:
        """Go to the start of one of an iteration's two random streams."""
        self._generator.manual_seed(self._first_seed + 2 * iteration + stream)

    def step(
        self, state: State, tuning: Tuning, mean_steps: float, iteration: int
    ) -> tuple[State, Proposal, int]:
        """One transition of every chain, and the number of steps that it took."""
        # Lengths spread evenly from half to one and a half times the mean, so no period resonates.
        wanted = min(mean_steps, self.max_steps / 1.5) * (0.5 + iteration * _GOLDEN % 1)
        unit = stages(state.position.shape[1])
        num_steps = unit * max(1, round(wanted / unit))
        self.begin(iteration)
        noise = self.noise(state.position)
        threshold = torch.empty_like(state.log_density).exponential_(generator=self._generator)

        def integrate(noise: Tensor, step_size: Tensor, *start: Tensor) -> tuple[Tensor, ...]:
            end = propose(self.target, tuning.metric, State(*start), noise, step_size, num_steps)
            return *end.state, end.energy, end.energy_error

        *end, energy, error = self.processes.map_rows(integrate, noise, tuning.step_size, *state)
        proposal = Proposal(State(*end), energy, error)
        state = state.where(error < threshold, proposal.state)
        if tuning.axes:
            state = reflect(self.target, state, tuning.axes, self._generator)
        return state, proposal, num_steps
