"""Markov transitions for a few unconstrained numbers, all chains at once, and their tuning."""

import contextlib
import math
import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from torch_stiefel.infer.density.target import agree
from torch_stiefel.infer.speed.recording import Recording

# Positions (..., p) to log densities (...).
LogDensity = Callable[[Tensor], Tensor]

_TRAJECTORY_TIME = 1.7  # Just over a quarter of the period of a standard normal.
_MAX_LEAPFROG_STEPS = 32
_COVARIANCE_AT = (0.25, 0.65)  # Shares of the warm-up.


class Point(NamedTuple):
    """Positions (..., p), with their log densities (...) and the gradients of those."""

    position: Tensor
    density: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, log_density: LogDensity, position: Tensor) -> "Point":
        with torch.enable_grad():
            leaf = position.detach().requires_grad_()
            density = log_density(leaf)
            (gradient,) = torch.autograd.grad(density.sum(), leaf)
        return cls(position, density.detach(), gradient)


def recorded(log_density: LogDensity, example: Tensor) -> Callable[[Tensor], Point]:
    """`Point.at` for a density that never changes; several times faster if it can be recorded."""
    plain = partial(Point.at, log_density)
    with contextlib.suppress(Exception):  # Whatever the cause, the plain route still works.
        recording, other = Recording(lambda x: plain(x)[1:], example), example + 0.1
        if agree(recording(other), plain(other)[1:]):
            return lambda position: Point(position, *recording(position))
    return plain


def decide(log_ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Which proposals are accepted, and with what probability. NaN is a rejection."""
    probability = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
    return torch.rand_like(probability) < probability, probability


def climb(log_density: LogDensity, position: Tensor, num_steps: int = 40) -> Tensor:
    """Roughly the mode, by steps that grow while the gradient keeps its sign (Rprop)."""
    step, previous = torch.full_like(position, 0.5), torch.zeros_like(position)
    for _ in range(num_steps):
        sign = Point.at(log_density, position).gradient.nan_to_num().sign()
        step = torch.where(sign * previous < 0, step / 2, step * 1.1).clamp(max=1)
        position, previous = position + sign * step, sign
    return position


def rough_scale(concentration: Tensor, count: Tensor | float, n: int) -> Tensor:
    """A guess at the posterior standard deviation of log κ after `count` observations."""
    information = 1 / (n / concentration.square() + 2 / max(n - 1, 1))
    return (1 + count * information).rsqrt()


class Kernel:
    """Random-walk and Hamiltonian moves with one covariance and step size, learnt in warm-up."""

    def __init__(self, scale: Tensor, num_warmup: int, target_acceptance: float, seed: int) -> None:
        self.root, self.step_size = scale.diag_embed(), 1.0
        self._num_warmup, self._target = num_warmup, target_acceptance
        self._window_ends = [round(share * num_warmup) for share in _COVARIANCE_AT]
        self._averaging, self._history = DualAveraging(gamma=0.2), list[Tensor]()
        self._jitter = random.Random(seed)
        self._caution: Tensor | None = None

    def random_walk(self, position: Tensor) -> Tensor:
        """A symmetric proposal."""
        return position + self.step_size * torch.randn_like(position) @ self.root.mT

    def hamiltonian(
        self, point_at: Callable[[Tensor], Point], start: Point
    ) -> tuple[Point, Tensor]:
        """One HMC transition, and its acceptance probability."""
        time = _TRAJECTORY_TIME * self._jitter.uniform(0.5, 1.5)
        num_steps = min(max(round(time / self.step_size), 1), _MAX_LEAPFROG_STEPS)
        step = self.step_size if self._caution is None else self.step_size * self._caution
        noise = torch.randn_like(start.position)
        end, momentum = start, noise
        for done in range(num_steps):
            momentum = momentum + (step if done else step / 2) * (end.gradient @ self.root)
            end = point_at(torch.addmm(end.position, step * momentum, self.root.mT))
        momentum = momentum + step / 2 * (end.gradient @ self.root)
        kinetic = (momentum.square() - noise.square()).sum(-1) / 2
        taken, probability = decide(end.density - start.density - kinetic)
        rows = taken.unsqueeze(-1)
        chosen = Point(
            torch.where(rows, end.position, start.position),
            torch.where(taken, end.density, start.density),
            torch.where(rows, end.gradient, start.gradient),
        )
        return chosen, probability

    def adapt(self, iteration: int, position: Tensor, acceptance: Tensor) -> None:
        """Learn from one iteration, if it belongs to the warm-up."""
        if iteration >= self._num_warmup:
            return
        self._averaging.step(self._target - float(acceptance.mean()))
        latest, average = self._averaging.get_state()
        self.step_size = math.exp(min(average if iteration == self._num_warmup - 1 else latest, 3))
        self._history.append(position)
        # At first, a chain that starts on a steep slope shortens its own steps until it is down.
        factor = 2 - 1.5 * (acceptance < 0.01).unsqueeze(-1).to(position.dtype)
        caution = (factor if self._caution is None else factor * self._caution).clamp(max=1)
        self._caution = caution if iteration + 1 < self._window_ends[0] else None
        if iteration + 1 in self._window_ends and len(self._history) >= 20:
            # The first third may be a drift towards the typical set.
            draws = torch.stack(self._history[len(self._history) // 3 :])
            centred = (draws - draws.mean(0)).flatten(0, 1)
            scatter = centred.mT @ centred
            trust = len(centred) / (len(centred) + 10 * len(scatter))
            floor = (1 - trust) * scatter.diagonal() + 0.01 * self.root.square().sum(-1)
            self.root = torch.linalg.cholesky((trust * scatter + floor.diag()) / len(centred))
            self._averaging, self._history, self.step_size = DualAveraging(gamma=0.2), [], 1.0
