"""The HMC kernel: jittered trajectories whose step, mass and length are learnt in warm-up."""

import math
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Density
from torch_stiefel.infer.mcmc import initial_warmup
from torch_stiefel.infer.mcmc.hmc import Proposal, State, propose, stages
from torch_stiefel.infer.mcmc.kernels import Adaptive, Values
from torch_stiefel.infer.mcmc.metric import (
    Metric,
    between_walls,
    estimate_metric,
    own_metrics,
    sit_apart,
)
from torch_stiefel.infer.mcmc.trajectory import Watched, choose_steps
from torch_stiefel.infer.mcmc.windows import Window

_GOLDEN = (math.sqrt(5) - 1) / 2
_INITIAL_STEPS = 8
_MAX_STEP_SEARCH = 100
_CAUTION = 0.75  # A step size that survives a few steps is often too long for many.


class Hamiltonian(Adaptive):
    """HMC on a density that no other kernel changes.

    It adds "log_density" and "gradient" to the state. Another kernel that changes the position
    must keep them up to date.

    Args:
        density: The log density of `state["position"]`.
        scale: A guess at the posterior standard deviations, shape (size,). It saves the searches
            for a step size.
        length: The mean length of a trajectory in standard deviations. By default it is learnt.
        target_acceptance: The mean acceptance probability that sets the step size.
        max_steps: The most leapfrog steps in one transition.
        watched: The functions of the position by whose mixing the length is chosen.
        may_have_walls: Whether the density might drop to zero. A trajectory passes through such a
            wall, and if it ends there it is rejected without being a divergence.
        changes_mode: Whether another kernel takes chains from mode to mode, so that a metric
            learnt from one chain alone would go stale.
    """

    def __init__(
        self,
        density: Density,
        *,
        scale: Tensor | None = None,
        length: float | None = None,
        target_acceptance: float = 0.85,
        max_steps: int = 512,
        watched: Watched = lambda position: [position],
        may_have_walls: bool = False,
        changes_mode: bool = False,
    ) -> None:
        super().__init__(target_acceptance, scale)
        self.density, self.max_steps, self._watched = density, max_steps, watched
        self.length, self._learns_length = length or 0.0, length is None
        self._steps, self._most_steps = 0.0, math.inf
        self._may_have_walls, self.has_walls = may_have_walls, False  # Until warm-up meets one.
        self._changes_mode = changes_mode

    @property
    def mean_steps(self) -> float:
        """The mean number of steps that the length asks for. It synchronises with the host."""
        return self.length / self.step_size[0].item() if self.length else _INITIAL_STEPS

    def begin(self, state: Values) -> Values:
        super().begin(state)
        start = State.at(self.density, state["position"])
        self._reset_step_size(start, 1.0)
        return start._asdict()

    def enter(self, window: Window) -> None:
        super().enter(window)
        # A step size that dips for a moment must not cost a very long trajectory.
        self._most_steps = _INITIAL_STEPS if self._is_initial else 2 * self.mean_steps

    def learn(self, window: Window, history: list[Values]) -> None:
        super().learn(window, history)
        self._steps, self._most_steps = 0.0, math.inf
        if history and (check := getattr(self.density, "check_surrogate", None)):
            check(history[-1]["position"], lambda x: (2 * self.metric.kinetic_energy(x)).sqrt())
        if self._learns_length and window.purpose in ("learn", "length"):
            self._share_step_size()
            pairs = math.ceil((24 if window.purpose == "length" else 8) / len(self.step_size))
            self.length = self.step_size[0].item() * choose_steps(
                self.density,
                self.metric,
                self.step_size,
                self._watched,
                [State.of(state) for state in history],
                pairs,
                self.mean_steps,
                self.max_steps,
                self.has_walls,
            )

    def tuning(self) -> Values:
        length = torch.tensor(self.length, dtype=torch.float64, device="cpu")
        is_exact = not getattr(self.density, "uses_surrogate", True)
        flags = {"has_walls": self.has_walls, "is_exact": is_exact}
        raised = {name: torch.ones((), device="cpu") for name in flags if flags[name]}
        return super().tuning() | {"length": length} | raised

    def restore(self, tuning: Values) -> None:
        super().restore(tuning)
        self.length, self.has_walls = tuning["length"].item(), "has_walls" in tuning
        if hasattr(self.density, "uses_surrogate"):
            self.density.uses_surrogate = "is_exact" not in tuning

    def _step_chains(self, state: Values, iteration: int) -> Values:
        given = State.of(state)._asdict() | self._random_inputs(state["position"])
        num_steps = self._num_steps(state["position"].shape[1], iteration)
        changes = self._transition(self.density, self.processes.share(given), num_steps)
        changes = self.processes.join(changes)
        if self._window and not self.has_walls and "outside" in changes:
            self.has_walls = bool(changes["outside"].any())
        return changes

    def _random_inputs(self, position: Tensor) -> Values:
        """Drawn for all chains at once, so that the draws do not depend on the number of ranks."""
        threshold = position.new_empty(position.shape[0], dtype=torch.float64).exponential_()
        noise = torch.randn_like(position)
        return {"noise": noise, "threshold": threshold, "step_size": self.step_size}

    def _num_steps(self, size: int, iteration: int) -> int:
        if self._window or not self._steps:
            is_unknown = self._is_initial and self._first_scale is None
            steps = _INITIAL_STEPS if is_unknown else min(self.mean_steps, self._most_steps)
            self._steps = min(steps, self.max_steps / 1.5)
        # Lengths spread evenly from half to one and a half times the mean, so no period resonates.
        wanted, unit = self._steps * (0.5 + iteration * _GOLDEN % 1), stages(size)
        return unit * max(1, round(wanted / unit))

    def _transition(self, density: Density, given: Values, num_steps: int) -> Values:
        start = State.of(given)
        proposal = self._propose(density, start, given["noise"], given["step_size"], num_steps)
        if self._is_initial:
            forgiven = initial_warmup.relative_error(start, proposal)
            proposal = proposal._replace(energy_error=forgiven)
        error = proposal.energy_error
        changes = start.where(error < given["threshold"], proposal.state)._asdict() | {
            "energy": proposal.energy,
            "energy_error": error,
            "acceptance": proposal.acceptance,
            "diverging": proposal.diverging,
            "num_steps": torch.full_like(error, num_steps, dtype=torch.int64),
        }
        if self.has_walls or (self._may_have_walls and self._window):
            changes["outside"] = proposal.is_outside(self.metric.shared(), given["step_size"])
            changes["diverging"] = changes["diverging"] & ~changes["outside"]
        return changes

    def _propose(
        self, density: Density, state: State, noise: Tensor, step_size: Tensor, num_steps: int
    ) -> Proposal:
        metric = self.metric
        if len(noise) < len(self.step_size) and not metric.is_shared:
            metric = Metric(**self.processes.share(metric._asdict()))
        return propose(density, metric, state, noise, step_size, num_steps)

    @property
    def _may_own_metrics(self) -> bool:
        """Not where a step is one graph, which is built for a shared metric."""
        return not (self.has_walls or self._changes_mode or hasattr(self.density, "leapfrog"))

    @property
    def _is_initial(self) -> bool:
        return self._window is not None and self._window.purpose == "initial"

    def _adapt_step_size(self, state: Values, changes: Values) -> None:
        if self._is_initial:
            self.step_size = initial_warmup.next_step_size(self.step_size, changes["energy_error"])
        elif self.has_walls:
            # Walls limit the length. So scored, they shorten the step only if they stop 3 in 4.
            score = (4 * self.target_acceptance - 1) / 3
            self.step_size = self._averaging.update(
                changes["acceptance"] + score * changes["outside"]
            )
        else:
            super()._adapt_step_size(state, changes)

    def _settled_step_size(self) -> Tensor:
        return self.step_size if self._is_initial else super()._settled_step_size()

    def _refit(self, history: list[Values], window: Window) -> None:
        visited = State(*(torch.stack([one[name] for one in history]) for name in State._fields))
        old = self.metric = self.metric.shared()
        is_learning = window.purpose == "learn"
        is_each = is_learning and self._may_own_metrics and sit_apart(visited.position)
        self.metric = self._estimate(visited, (is_learning or window.start < 0) and not is_each)
        self.is_settled = initial_warmup.has_settled(visited, old, self.metric)
        if window.purpose == "initial" and (
            own := initial_warmup.stragglers_metric(visited, old, self.metric)
        ):
            self.metric, self.is_settled = own, False
        if is_each:
            self.metric = own_metrics(self.metric, visited.position, visited.gradient)
        self._reset_step_size(State.of(history[-1]), _CAUTION)

    def _estimate(self, visited: State, dense: bool) -> Metric:
        metric = estimate_metric(self.metric, visited.position, visited.gradient, dense)
        return between_walls(metric, visited.position, dense) if self.has_walls else metric

    def _reset_step_size(self, start: State, caution: float) -> None:
        """For each chain, double or halve the step until 4 steps just keep the energy within 1."""
        if self._first_scale is not None:
            return
        noise, step_size = torch.randn_like(start.position), self.step_size

        def is_small_enough(step_size: Tensor) -> Tensor:
            error = initial_warmup.relative_error(
                start, self._propose(self.density, start, noise, step_size, 4)
            )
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
        self.step_size = caution * step_size


class ConditionalHamiltonian(Hamiltonian):
    """HMC on the density `given(state)`, which other kernels change. `given` may draw at random."""

    def __init__(
        self,
        given: Callable[[Values], Density],
        *,
        scale: Tensor,
        length: float,
        target_acceptance: float = 0.8,
        max_steps: int = 32,
    ) -> None:
        super().__init__(
            cast(Density, None),  # With a scale and a length, warm-up itself needs no density.
            scale=scale,
            length=length,
            target_acceptance=target_acceptance,
            max_steps=max_steps,
        )
        self.given = given

    def begin(self, state: Values) -> Values:
        return Adaptive.begin(self, state)

    def _step_chains(self, state: Values, iteration: int) -> Values:
        num_steps = self._num_steps(state["position"].shape[1], iteration)

        def transition(share: Values) -> Values:
            density = self.given(share)
            start = State.at(density, share["position"])
            return self._transition(density, share | start._asdict(), num_steps)

        return self._shared_out(transition, state | self._random_inputs(state["position"]))
