"""What the loop applies in each iteration: plain Gibbs steps, and kernels that tune themselves.

A state is a dictionary of tensors, each with a leading dimension of chains. A kernel returns the
entries that it replaces, changes none in place, and draws from torch's global generator.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel.infer.mcmc.metric import Metric, covariance_metric
from torch_stiefel.infer.mcmc.windows import DualAveraging, Window
from torch_stiefel.infer.processes import Processes

Values = dict[str, Tensor]


def reseed(seed: int, device: torch.device) -> None:
    """Seed the global generators; unlike `torch.manual_seed`, cheaply enough for each iteration."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.manual_seed_all(seed)


def decide(log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Which proposals are accepted, and with what probability. NaN is a rejection."""
    probability = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
    return torch.rand_like(probability) < probability, probability


class Kernel:
    """A transition that leaves the posterior invariant, with the hooks of warm-up."""

    processes = Processes(distributed=False)  # The loop sets its own.
    is_settled = True  # False after a window in which the chains were far from the typical set.

    def __call__(self, state: Values, iteration: int) -> Values:
        raise NotImplementedError

    def begin(self, state: Values) -> Values:
        """Before the first iteration: make a first tuning, and give any entries to add."""
        return {}

    def enter(self, window: Window) -> None:
        """Before a window of warm-up."""

    def learn(self, window: Window, history: list[Values]) -> None:
        """After a window, from states spread over it."""

    def tuning(self) -> Values:
        """All that has been learnt, for a checkpoint between windows."""
        return {}

    def restore(self, tuning: Values) -> None:
        """Take back what `tuning` gave, instead of `begin`."""

    def _shared_out(self, function: Callable[[Values], Values], state: Values) -> Values:
        """Apply a random function, each rank to its share of the chains with its own stream."""
        if self.processes.count == 1:
            return function(state)
        device = next(iter(state.values())).device
        seed = int(torch.randint(2**62, (), device="cpu"))
        reseed(seed + 1 + self.processes.rank, device)
        changes = function(self.processes.share(state))
        reseed(seed, device)
        return self.processes.join(changes, ragged=True)


class Gibbs(Kernel):
    """A step that needs no tuning. The loop wraps any plain function of the state in one."""

    def __init__(self, step: Callable[[Values], Values]) -> None:
        self.step = step

    def __call__(self, state: Values, iteration: int) -> Values:
        return self._shared_out(self.step, state)


class Adaptive(Kernel):
    """A kernel for `state["position"]`, (chains, size), whose step size and metric are learnt."""

    metric: Metric
    step_size: Tensor  # (chains, 1)

    def __init__(self, target_acceptance: float, scale: Tensor | None) -> None:
        self.target_acceptance, self._first_scale = target_acceptance, scale
        self._window: Window | None = None

    def __call__(self, state: Values, iteration: int) -> Values:
        changes = self._step_chains(state, iteration)
        if self._window:
            self._adapt_step_size(state, changes)
        return changes

    def begin(self, state: Values) -> Values:
        ones = torch.ones_like(state["position"])
        self.metric = Metric.diagonal(ones[0] if self._first_scale is None else self._first_scale)
        self.step_size = ones[:, :1].contiguous()
        return {}

    def enter(self, window: Window) -> None:
        self._window, is_shared = window, window.purpose != "initial"
        if is_shared:
            self._share_step_size()
        self._averaging = DualAveraging(self.step_size, self.target_acceptance, is_shared)

    def learn(self, window: Window, history: list[Values]) -> None:
        self.step_size, self._window = self._settled_step_size(), None
        if window.purpose in ("initial", "learn") and len(history) > 2:
            self._refit(history, window)

    def tuning(self) -> Values:
        return self.metric._asdict() | {"step_size": self.step_size}

    def restore(self, tuning: Values) -> None:
        self.metric = Metric(*(tuning[name] for name in Metric._fields))
        self.step_size = tuning["step_size"]

    def _step_chains(self, state: Values, iteration: int) -> Values:
        """The changes to the state, with each chain's "acceptance" probability."""
        raise NotImplementedError

    def _adapt_step_size(self, state: Values, changes: Values) -> None:
        self.step_size = self._averaging.update(changes["acceptance"])

    def _settled_step_size(self) -> Tensor:
        return self._averaging.settled()

    def _refit(self, history: list[Values], window: Window) -> None:
        """Set a new metric, and a step size to go with it."""
        raise NotImplementedError

    def _share_step_size(self) -> None:
        median = self.step_size.sort(0).values[(len(self.step_size) - 1) // 2]
        self.step_size = median.expand_as(self.step_size).contiguous()


class RandomWalk(Adaptive):
    """Metropolis steps of a few coordinates.

    Args:
        step: Takes the state and a symmetric proposal, a function from positions to positions.
            Returns the changes, with "position" and "acceptance".
        scale: A guess at the posterior standard deviations, shape (size,).
        target_acceptance: The mean acceptance probability that sets the step size.
    """

    def __init__(
        self,
        step: Callable[[Values, Callable[[Tensor], Tensor]], Values],
        scale: Tensor,
        target_acceptance: float,
    ) -> None:
        super().__init__(target_acceptance, scale)
        self.step = step

    def _step_chains(self, state: Values, iteration: int) -> Values:
        def step(share: Values) -> Values:
            def propose(position: Tensor) -> Tensor:
                offset = self.metric.colour(torch.randn_like(position))
                return torch.addcmul(position, share["step_size"], offset)

            return self.step(share, propose)

        return self._shared_out(step, state | {"step_size": self.step_size})

    def _refit(self, history: list[Values], window: Window) -> None:
        if window.purpose == "learn":  # The few short initial steps say nothing of the spread.
            old, positions = self.metric, torch.stack([state["position"] for state in history])
            self.metric = covariance_metric(old, positions)
            self.step_size = self.step_size * (old.scale / self.metric.scale).log().mean().exp()
