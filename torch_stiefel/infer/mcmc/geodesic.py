"""Geodesic Monte Carlo (Byrne and Girolami, 2013), as a kernel for Pyro's `MCMC`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor
from torch.distributions import identity_transform

from torch_stiefel._checks import check_count, check_level
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.geometry.frames import manifold_dimension
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.preparation import Problem
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import Proposal, State

_WINDOW_ENDS = (0.1, 0.2, 0.4, 0.75)
_WARMUP_STEPS = 16  # Until the scales are known, a length in their units means nothing.


class GeodesicHMC(MCMCKernel):
    """HMC that moves Stiefel sites along geodesics, with no map, and other sites as usual.

    Use it as `MCMC(GeodesicHMC(model), num_samples, warmup_steps)`. Warm-up adapts the step size,
    a scale for each ordinary coordinate and one scale for each Stiefel site. A site on O(n) stays
    in the component where it starts.

    Args:
        model: A Pyro model whose latent sites are continuous.
        step_size: The first step size.
        trajectory_length: The mean length of a trajectory, in posterior standard deviations.
        max_steps: The most steps in one trajectory.
        target_acceptance: The mean acceptance probability that sets the step size.
        init: Starting values for some sites; the others start at random.
    """

    def __init__(
        self,
        model: Callable[..., object],
        *,
        step_size: float = 0.1,
        trajectory_length: float = 2.0,
        max_steps: int = 128,
        target_acceptance: float = 0.8,
        init: Mapping[str, Tensor] | None = None,
    ) -> None:
        if not (0 < step_size < math.inf and 0 < trajectory_length < math.inf):
            raise ValueError("step_size and trajectory_length must be positive and finite.")
        check_count("max_steps", max_steps)
        check_level(target_acceptance, "target_acceptance")
        self.model, self.step_size, self.trajectory_length = model, step_size, trajectory_length
        self.max_steps, self.target_acceptance = max_steps, target_acceptance
        self.transforms: dict[str, Any] = {}  # Tells `MCMC` that the draws need no mapping.
        self._init, self._first_step_size = dict(init or {}), step_size
        self._given: Values = {}
        self._values: Values | None = None

    @property
    def initial_params(self) -> Values | None:
        """The chain's current values; set it to choose the start."""
        return self._values

    @initial_params.setter
    def initial_params(self, values: Values) -> None:
        self._given = self._values = dict(values)

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Pyro's hook: trace the model and find a start."""
        import geoopt  # Slow to import, and only this sampler needs it.

        self._manifold = geoopt.EuclideanStiefel()
        problem = Problem(self.model, args, kwargs)
        with torch.no_grad(), validation_off():
            mapped, position = problem.start(self._init | self._given, 1)
            sites = [
                replace(site, transform=identity_transform, coordinate_shape=site.shape)
                if site.frames
                else site
                for site in problem.space.sites
            ]
            self._space = space = Space(sites, {}, problem.space.device)
            self._target = Target(space, mapped.joint, mapped.density)
            values, parts = mapped.mapped(position), problem.space.split(position)
            start = [values[s.name] if s.frames else x for s, x in zip(sites, parts, strict=True)]
            self._move_to(State.at(self._target, space.join(start)))
        self._scale = torch.ones_like(self._state.position)
        self.step_size = self._first_step_size
        self._averaging = DualAveraging(math.log(self.step_size), gamma=0.1)
        self._warmup_steps, self._iteration = warmup_steps, 0
        self._history: list[Tensor] = []
        self._divergences: list[int] = []
        self._acceptance, self._gradients = 0.0, 0

    @torch.no_grad()
    def sample(self, params: Values) -> Values:
        """Pyro's hook: one transition."""
        steps = min(self.trajectory_length / self.step_size, self.max_steps / 1.5)
        if self._iteration < _WINDOW_ENDS[1] * self._warmup_steps:
            steps = min(steps, _WARMUP_STEPS)
        jitter, luck = torch.rand(2, dtype=torch.float64, device="cpu").tolist()
        num_steps = max(1, round(steps * (0.5 + jitter)))
        with validation_off():
            proposal = self._propose(num_steps)
            acceptance = proposal.acceptance.item()
            if luck < acceptance:
                self._move_to(proposal.state)
        self._iteration += 1
        if self._iteration <= self._warmup_steps:
            self._adapt(acceptance)
        else:
            self._acceptance += acceptance
            self._gradients += num_steps
            if proposal.diverging:
                self._divergences.append(self._iteration - self._warmup_steps - 1)
        return dict(self._values or {})

    def logging(self) -> dict[str, str]:
        """Pyro's hook: what the progress bar shows."""
        return {"step size": f"{self.step_size:.2e}"}

    def diagnostics(self) -> dict[str, Any]:
        """Pyro's hook: the divergent draws, mean acceptance and gradients, all after warm-up."""
        draws = max(1, self._iteration - self._warmup_steps)
        return {
            "divergences": self._divergences,
            "acceptance rate": self._acceptance / draws,
            "gradients": self._gradients,
        }

    def _move_to(self, state: State) -> None:
        self._state = state
        values = self._target.values(state.position)
        self._values = {site.name: values[site.name][0] for site in self._space.sites}

    def _tangent(self, position: Tensor, vector: Tensor) -> Tensor:
        space = self._space
        parts = zip(space.sites, space.split(position), space.split(vector), strict=True)
        return space.join([self._manifold.proju(x, v) if s.frames else v for s, x, v in parts])

    def _flow(self, position: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        """Follow the geodesic with initial velocity `move` for unit time: its end and velocity."""
        space, ends, velocities = self._space, [], []
        for site, x, u in zip(space.sites, space.split(position), space.split(move), strict=True):
            if site.frames:
                # The polar factor only removes rounding, which would otherwise build up.
                y = polar(self._manifold.expmap(x, u))
                # Along a geodesic both uxᵀ − xuᵀ and xᵀu are constant, which fixes the velocity.
                u = u @ (x.mT @ y) - x @ (u.mT @ y) - y @ (x.mT @ u)
            else:
                y = x + u
            ends.append(y)
            velocities.append(u)
        return space.join(ends), space.join(velocities)

    def _propose(self, num_steps: int) -> Proposal:
        state, step = self._state, self.step_size * self._scale
        momentum = self._tangent(state.position, torch.randn_like(state.position))
        energy = momentum.square().sum(-1, dtype=torch.float64) / 2 - state.log_density
        position, kick = state.position, step / 2 * state.gradient
        for remaining in reversed(range(num_steps)):
            momentum = self._tangent(position, momentum + kick)
            # An infinite move would make the matrix exponential loop for a very long time.
            position, move = self._flow(
                position, (step * momentum).nan_to_num(1e6).clamp(-1e6, 1e6)
            )
            momentum = move / step
            if remaining:
                kick = step * self._target.gradient(position)
        end = State.at(self._target, position)
        momentum = self._tangent(position, momentum + step / 2 * end.gradient)
        error = momentum.square().sum(-1, dtype=torch.float64) / 2 - end.log_density - energy
        return Proposal(end, energy, error.nan_to_num(math.inf, math.inf, math.inf))

    def _adapt(self, acceptance: float) -> None:
        self._averaging.step(self.target_acceptance - acceptance)
        current, average = self._averaging.get_state()
        ends_window = self._iteration in [round(end * self._warmup_steps) for end in _WINDOW_ENDS]
        is_settled = ends_window or self._iteration == self._warmup_steps
        # On a uniform law every step is accepted, however long.
        log_limit = math.log(self.trajectory_length / 2)
        self.step_size = math.exp(min(average if is_settled else current, log_limit))
        self._history.append(self._state.position)
        if ends_window:
            if len(self._history) >= 5:
                self._rescale(torch.cat(self._history).var(0, keepdim=True))
            self._history = []
            self._averaging = DualAveraging(math.log(self.step_size), gamma=0.1)

    def _rescale(self, variances: Tensor) -> None:
        parts = []
        for site, part in zip(self._space.sites, self._space.split(variances), strict=True):
            if site.frames:  # Geodesics stay geodesics only if a frame is scaled as a whole.
                freedom = max(1, manifold_dimension(site.frames.n, site.frames.p))
                part = (part.sum((-2, -1), keepdim=True) / freedom).expand_as(part)
            parts.append(part.sqrt())
        scale = self._space.join(parts)
        scale = torch.where(scale > 0, scale, self._scale)
        self.step_size *= (self._scale / scale).min().item()
        self._scale = scale
