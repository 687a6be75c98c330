"""Geodesic Monte Carlo (Byrne and Girolami, 2013), as a kernel for Pyro's `MCMC`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import identity_transform

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.modes import isolated
from torch_stiefel.geometry.frames import manifold_dimension
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.target import Density, Target
from torch_stiefel.infer.mcmc.adaptation import warm_up
from torch_stiefel.infer.mcmc.hamiltonian import Hamiltonian
from torch_stiefel.infer.mcmc.hmc import Proposal, State
from torch_stiefel.infer.mcmc.kernels import Values
from torch_stiefel.infer.mcmc.metric import Metric
from torch_stiefel.infer.mcmc.windows import Window
from torch_stiefel.infer.options import checked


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
        checked(max_steps=max_steps, target_acceptance=target_acceptance)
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

    @isolated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Pyro's hook: trace the model and find a start."""
        model = ModelDensity(self.model, args, kwargs)
        with torch.no_grad(), validation_off():
            mapped, position = model.start(self._init | self._given, 1)
            sites = [
                replace(site, transform=identity_transform, coordinate_shape=site.shape)
                if site.frames
                else site
                for site in model.space.sites
            ]
            space = model.space.with_sites(sites)
            self._target = Target(space, mapped.joint, mapped.density)
            values, parts = mapped.mapped(position), model.space.split(position)
            start = [values[s.name] if s.frames else x for s, x in zip(sites, parts, strict=True)]
            self._kernel = kernel = _GeodesicKernel(self._target, self)
            self._move_to(kernel.begin({"position": space.join(start)}))
        self._warm_up = warm_up([kernel], self._step, warmup_steps)
        self._warmup_steps, self._iteration = warmup_steps, 0
        self._divergences: list[int] = []
        self._acceptance, self._gradients = 0.0, 0

    @isolated
    def sample(self, params: Values) -> Values:
        """Pyro's hook: one transition."""
        draw = self._iteration - self._warmup_steps
        with torch.no_grad(), validation_off():
            if draw >= 0:
                state = self._step(self._iteration)
                report = [state[name].double() for name in ("acceptance", "diverging", "num_steps")]
                acceptance, diverging, num_steps = torch.cat(report).tolist()
                self._acceptance += acceptance
                self._gradients += int(num_steps)
                self._divergences += [draw] if diverging else []
            else:
                for is_planned in self._warm_up:
                    if is_planned and draw < -1:  # The last call runs the warm-up to its end.
                        break
                self.step_size = self._kernel.step_size.item()
        self._iteration += 1
        return dict(self._values or {})

    def cleanup(self) -> None:
        """Pyro's hook: the run is over."""
        self._warm_up = iter(())  # A generator cannot be pickled.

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

    def _step(self, iteration: int) -> Values:
        self._move_to(self._kernel(self._state, iteration))
        return self._state

    def _move_to(self, state: Values) -> None:
        self._state = state
        values = self._target.values(state["position"])
        self._values = {site.name: values[site.name][0] for site in self._target.space.sites}


class _GeodesicKernel(Hamiltonian):
    """The Hamiltonian kernel with geodesics for straight lines, and a diagonal metric."""

    _may_own_metrics = False

    def __init__(self, target: Target, kernel: GeodesicHMC) -> None:
        import geoopt  # Slow to import, and only this sampler needs it.

        super().__init__(
            target,
            length=kernel.trajectory_length,
            target_acceptance=kernel.target_acceptance,
            max_steps=kernel.max_steps,
        )
        self._space, self._manifold = target.space, geoopt.EuclideanStiefel()
        self._first_step_size = kernel._first_step_size

    def begin(self, state: Values) -> Values:
        position = state["position"]
        self.metric = Metric.diagonal(torch.ones_like(position[0]))
        self.step_size = position.new_full((1, 1), self._first_step_size)
        return State.at(self.density, position)._asdict()

    def learn(self, window: Window, history: list[Values]) -> None:
        super().learn(window, history)
        self._limit_step_size()

    def _adapt_step_size(self, state: Values, changes: Values) -> None:
        super()._adapt_step_size(state, changes)
        self._limit_step_size()

    def _limit_step_size(self) -> None:
        """On a uniform distribution every step is accepted, however long."""
        self.step_size = self.step_size.clamp(max=self.length / 2)

    def _estimate(self, visited: State, dense: bool) -> Metric:
        space, old = self._space, self.metric.scale
        scales = space.split(super()._estimate(visited, dense=False).scale[None])
        variances = space.split(visited.position.var(0))
        for index, site in enumerate(space.sites):
            if site.frames:  # Geodesics stay geodesics only if a frame is scaled as a whole.
                freedom = max(1, manifold_dimension(site.frames.n, site.frames.p))
                total = variances[index].sum((-2, -1), keepdim=True)
                scales[index] = (total / freedom).sqrt().expand_as(scales[index])
        scale = space.join(scales)[0]
        return Metric.diagonal(scale.where(scale > 0, old))

    def _tangent(self, position: Tensor, vector: Tensor) -> Tensor:
        space = self._space
        parts = zip(space.sites, space.split(position), space.split(vector), strict=True)
        return space.join([self._manifold.proju(x, v) if s.frames else v for s, x, v in parts])

    def _flow(self, position: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """Follow the geodesic with this velocity for unit time: its end and velocity."""
        space, ends, velocities = self._space, [], []
        parts = space.sites, space.split(position), space.split(velocity)
        for site, x, u in zip(*parts, strict=True):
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

    def _propose(
        self, density: Density, state: State, noise: Tensor, step_size: Tensor, num_steps: int
    ) -> Proposal:
        step, momentum = step_size * self.metric.scale, self._tangent(state.position, noise)
        energy = momentum.square().sum(-1, dtype=torch.float64) / 2 - state.log_density
        position, kick = state.position, step / 2 * state.gradient
        for remaining in reversed(range(num_steps)):
            momentum = self._tangent(position, momentum + kick)
            # An infinite velocity would make the matrix exponential loop for a very long time.
            position, velocity = self._flow(
                position, (step * momentum).nan_to_num(1e6).clamp(-1e6, 1e6)
            )
            momentum = velocity / step
            if remaining:
                kick = step * density.gradient(position)
        end = State.at(density, position)
        momentum = self._tangent(position, momentum + step / 2 * end.gradient)
        error = momentum.square().sum(-1, dtype=torch.float64) / 2 - end.log_density - energy
        return Proposal(end, energy, error.nan_to_num(math.inf, math.inf, math.inf))
