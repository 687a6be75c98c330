"""Warm-up: windows of transitions, after each of which the mass and the length are learnt anew."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from torch_stiefel.infer.mcmc.chains import Kernel, Tuning
from torch_stiefel.infer.mcmc.hmc import State, propose
from torch_stiefel.infer.mcmc.metric import Metric, estimate_metric
from torch_stiefel.infer.mcmc.reflections import loosest_axes
from torch_stiefel.infer.mcmc.trajectory import choose_length

_ARRIVAL_STEPS = 8
_ARRIVAL_WINDOW = 12
_MAX_STEP_SEARCH = 40
_CAUTION = 0.75  # A step size that survives a few steps is often too long for many.
_HISTORY_STATES = 640  # Over all chains: it bounds the memory and the linear algebra of a window.
_HISTORY_ENTRIES = 2**25
# Where the windows end, as shares of the warm-up: the first is cut into arrival windows.
_ARRIVAL_END, _LEARNING_ENDS, _LENGTH_END = 0.2, (0.3, 0.48, 0.8), 0.88


class Window(NamedTuple):
    """A run of iterations with one mass matrix.

    While arriving at the typical set, each chain has its own step size and trajectories are short.
    Learning windows then fit the mass and the length. Of the last two windows, which keep the mass,
    one fixes the length and the other the step size.
    """

    start: int
    stop: int
    purpose: str  # "arrive", "learn", "length" or "step"


def schedule(num_warmup: int) -> list[Window]:
    """The windows of a warm-up of this many iterations."""
    arrival = round(_ARRIVAL_END * num_warmup) if num_warmup >= 100 else num_warmup // 2
    count = max(1, arrival // _ARRIVAL_WINDOW)
    ends = [(arrival * (index + 1) // count, "arrive") for index in range(count)]
    if num_warmup >= 100:
        ends += [(round(share * num_warmup), "learn") for share in _LEARNING_ENDS]
    ends += [(round((_LENGTH_END if num_warmup >= 100 else 0.75) * num_warmup), "length")]
    ends += [(num_warmup, "step")]
    starts = [0, *(stop for stop, _ in ends)]
    return [Window(start, *end) for start, end in zip(starts, ends, strict=False) if end[0] > start]


def first_tuning(kernel: Kernel, state: State) -> Tuning:
    """A unit mass and a step size that suits it."""
    metric = Metric.diagonal(torch.ones_like(state.position[0]))
    kernel.begin(-1)
    step_size = _search_step_size(kernel, metric, state, torch.ones_like(state.position[:, :1]))
    return Tuning(metric, step_size, 0.0, loosest_axes(kernel.target.space, state.position[None]))


def mean_steps(tuning: Tuning) -> float:
    """The mean number of leapfrog steps of a transition. It synchronises with the host."""
    return tuning.length / tuning.step_size[0].item() if tuning.length else _ARRIVAL_STEPS


def run_window(
    kernel: Kernel,
    state: State,
    tuning: Tuning,
    window: Window,
    target_acceptance: float,
    on_iteration: Callable[[], object],
) -> tuple[State, Tuning]:
    """Run one window, and return the tuning for the next."""
    arriving = window.purpose == "arrive"
    if not arriving:
        tuning = tuning._replace(step_size=_shared(tuning.step_size))
    averaging = DualAveraging(tuning.step_size.log(), gamma=0.1 if arriving else 0.2)
    # A step size that dips for a moment must not cost a very long trajectory.
    most_steps = 2 * mean_steps(tuning)
    room = min(_HISTORY_STATES, _HISTORY_ENTRIES // state.position.shape[1])
    stride = math.ceil((window.stop - window.start) / max(4, room // len(state.position)))
    history = []
    for iteration in range(window.start, window.stop):
        steps = min(mean_steps(tuning), most_steps)
        state, proposal, _ = kernel.step(state, tuning, steps, iteration)
        acceptance = proposal.acceptance if arriving else proposal.acceptance.mean(0, keepdim=True)
        averaging.step((target_acceptance - acceptance).unsqueeze(-1).to(state.position.dtype))
        tuning = tuning._replace(step_size=averaging.get_state()[0].exp())
        if (window.stop - 1 - iteration) % stride == 0:
            history.append(state)
        on_iteration()
    tuning = tuning._replace(step_size=averaging.get_state()[1].exp())
    if window.purpose != "step":
        kernel.begin(window.stop - 1, stream=1)
        tuning = _learn(kernel, history, tuning, window.purpose)
    return state, tuning


def _learn(kernel: Kernel, history: list[State], tuning: Tuning, purpose: str) -> Tuning:
    state = history[-1]
    positions = torch.stack([one.position for one in history])
    metric, step_size, length, _ = tuning
    if purpose != "length" and len(history) > 2:
        gradients = torch.stack([one.gradient for one in history])
        metric = estimate_metric(metric, positions, gradients, dense=purpose == "learn")
        step_size = _CAUTION * _search_step_size(kernel, metric, state, step_size)
    if purpose != "arrive":
        step_size = _shared(step_size)
        step = step_size[0].item()
        pairs = math.ceil((16 if purpose == "length" else 4) / len(state.position))
        noises = [kernel.noise(state.position) for _ in range(pairs)]
        length = length or _ARRIVAL_STEPS * step
        length = choose_length(
            kernel.target, metric, history, noises, step, length, kernel.max_steps
        )
    return Tuning(metric, step_size, length, loosest_axes(kernel.target.space, positions))


def _shared(step_size: Tensor) -> Tensor:
    return step_size.sort(0).values[(len(step_size) - 1) // 2].expand_as(step_size).contiguous()


def _search_step_size(kernel: Kernel, metric: Metric, state: State, step_size: Tensor) -> Tensor:
    """For each chain, double or halve the step until four steps just keep the energy within 1."""
    noise = kernel.noise(state.position)

    def is_small_enough(step_size: Tensor) -> Tensor:
        error = propose(kernel.target, metric, state, noise, step_size, 4).energy_error
        return error.abs().unsqueeze(-1) < 1

    growing = is_small_enough(step_size)
    searching = torch.ones_like(growing)
    for _ in range(_MAX_STEP_SEARCH):
        trial = torch.where(growing, step_size * 2, step_size / 2)
        fits = is_small_enough(trial)
        step_size = torch.where(searching & (fits | ~growing), trial, step_size)
        searching &= fits == growing
        if not searching.any():
            break
    return step_size
