"""From a user's model to the fastest correct target for it, and positions to start from."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import PerformanceWarning, warn
from torch_stiefel.infer.density.checks import (
    unpinned_message,
    unpinned_sites,
    warn_of_cut_gradients,
    warn_of_parameters,
)
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.model_run import check_discrete_sites
from torch_stiefel.infer.density.sites import sample_sites
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.starts import position_of, starting_positions
from torch_stiefel.infer.density.symmetry.columns import Rotation
from torch_stiefel.infer.density.symmetry.search import free_rotations
from torch_stiefel.infer.density.target import Target, agree, first_line, trial_point
from torch_stiefel.infer.density.tuned import JointDensity, TunedModel, Values
from torch_stiefel.infer.density.walls import moves_bounds, step_inside, total_excess, with_limits

_DRAWS_FOR_WALLS = 128


class ModelDensity:
    """A model with its arguments. Its methods expect Pyro's validation to be off."""

    def __init__(
        self,
        model: Callable[..., object],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        subsample: bool = False,
    ) -> None:
        self.model = partial(model, *args, **kwargs)
        self.space = _space_within_bounds(self.model, subsample)
        self.tuned = model if isinstance(model, TunedModel) else TunedModel()
        has_fixed_maps = all(site.transform for site in self.space.sites)
        with validation_off():  # A prior built here would keep the setting.
            self._density = (
                self.tuned._handwritten_density(*args, **kwargs)
                if has_fixed_maps and not self.tuned._is_changed
                else None
            )
        self.symmetry = self.tuned._symmetry(*args, **kwargs)
        has_own_way = type(self.tuned)._align is not TunedModel._align
        self.aligns_itself = self.symmetry is not None or has_own_way
        self._started: tuple[Target, Tensor] | None = None
        self._joint: PyroJoint | None = None

    @property
    def may_have_walls(self) -> bool:
        """Whether the density might be zero at some positions."""
        return self._density is None and bool(self.space.bounded or self.space.factors)

    def start(self, init: Mapping[str, Tensor], count: int) -> tuple[Target, Tensor]:
        """The target in the sites' own maps, and `count` starting positions."""
        position = starting_positions(self.model, self.space, init, count)
        self._started = self.target(self.space, position), position
        return self._started

    @cached_property
    def free_rotations(self) -> tuple[Rotation, ...]:
        """Those of a user's frames that leave the density as it is. Ask after `start`."""
        assert self._started
        if self.aligns_itself or not any(site.frames for site in self.space.sites):
            return ()
        with seeded(0):
            return free_rotations(self.joint_in_values(), self.latent_values(*self._started))

    def start_anchored(self, method: str, starts: Values) -> tuple[Target, Tensor]:
        """The target in charts centred at the first of `starts`, and the positions of them all."""
        space = self.space.anchored(method, {name: value[0] for name, value in starts.items()})
        position = starting_positions(self.model, space, starts, len(next(iter(starts.values()))))
        return self.target(space, position), position

    def latent_values(self, target: Target, position: Tensor) -> Values:
        """The latent sites alone at these positions."""
        values = target.values(position)
        return {site.name: values[site.name] for site in self.space.sites}

    def joint_in_values(self) -> PyroJoint:
        """The Pyro code as a function of the sites' values, none of them in coordinates."""
        vectorised = self._joint is None or not self._joint.obstacle
        return PyroJoint(self.model, self.space, vectorised).variant(takes_values=True)

    def target(self, space: Space, position: Tensor) -> Target:
        """The target over `space`. The first call tries each faster route near `position`."""
        if self._joint is None:
            plain = Target(space, PyroJoint(self.model, space, vectorised=False))
            position = trial_point(plain, position)
            expected = plain(position[:1])
            if not agree(plain(position[:1]), expected):
                raise ValueError(
                    "The model gives two different densities for the same values. Draw all its "
                    "random numbers through pyro.sample, and put dropout layers in eval mode."
                )
            if space.discrete:
                values = {name: value[0] for name, value in plain.mapped(position).items()}
                check_discrete_sites(plain.joint.run, values)
            if self._density and not _matches(plain, self._density, position, expected):
                self._density = None
            runs_model = self._density is None or bool(space.derived)
            obstacle = _obstacle_to_vmap(plain, position, expected) if runs_model else None
            joint = PyroJoint(self.model, space, runs_model and not obstacle, obstacle)
            if self._density is None:
                self._check(Target(space, joint), position[:1])
            self._joint = joint
        return Target(space, self._joint, self._density)

    @contextmanager
    def blaming_flat_priors(self) -> Iterator[None]:
        """Around an engine's run, in which an improper posterior ends in some overflow."""
        try:
            yield
        except (torch.linalg.LinAlgError, ArithmeticError, ValueError) as error:
            flat = [site.name for site in self.space.sites if site.is_flat]
            is_numeric = not isinstance(error, ValueError) or "NaN" in str(error)
            if not (flat and is_numeric and self._joint):
                raise
            message = f"The fit overflowed. {unpinned_message(flat, is_sure=False)}"
            raise ValueError(message) from error

    def notes_on(self, samples: Values, unsettled: Collection[str] = ()) -> list[str]:
        """What is wrong with a fit's draws (chains, draws, ...) for reasons that lie in the model.

        `unsettled` names the sites that were far from converging.
        """
        space, notes = self.space, []
        flat = [site.name for site in space.sites if site.is_flat]
        lost = [
            x for x in flat if x in unsettled or (x in samples and not samples[x].isfinite().all())
        ]
        names = [site.name for site in space.sites]
        is_whole = samples.keys() >= set(names) and samples[names[0]].shape[:2].numel()
        if lost:
            notes.append(unpinned_message(lost, is_sure=False))
        elif flat and is_whole and not space.subsampled:
            # An error means that rounding has put a draw on the edge of its support.
            with seeded(0), torch.no_grad(), validation_off(), suppress(ValueError):
                last = position_of(self.model, space, {x: samples[x][0, -1] for x in names})
                if unpinned := unpinned_sites(self.target(space, last), last):
                    notes.append(unpinned_message(unpinned))
        return notes

    def walls_at(self, draws: Values) -> tuple[float, list[str]]:
        """The share of draws (draws, ...) that have no density, and sites that say so."""
        if not self.may_have_walls:
            return 0.0, []
        joint = self.joint_in_values()
        some = {x.name: draws[x.name][:_DRAWS_FOR_WALLS] for x in self.space.sites}
        with seeded(0), torch.no_grad(), validation_off():
            is_outside = joint.log_density(some).isneginf()
            if not is_outside.any():
                return 0.0, []
            run = joint.run({name: x[is_outside][0] for name, x in some.items()})
        walls = [node["name"] for node, term in run.terms if term.isneginf().any()]
        return is_outside.double().mean().item(), walls

    def _check(self, target: Target, position: Tensor) -> None:
        warn_of_parameters(self.space)
        warn_of_cut_gradients(target, position)
        if not self.space.subsampled and (unpinned := unpinned_sites(target, position)):
            raise ValueError(unpinned_message(unpinned))


def _space_within_bounds(model: Callable[[], object], subsample: bool) -> Space:
    """Validation sees the model at one arbitrary point, where a latent bound may cut off data."""
    try:
        space, error = Space.of(model, subsample), None
    except ValueError as invalid:
        error = invalid
        with validation_off():
            space = Space.of(model, subsample)
    if not space.bounded:
        if error:
            raise error
        return space
    with seeded(0), torch.no_grad(), validation_off():
        target = Target(space, PyroJoint(model, space, vectorised=False))
        position = position_of(model, space, {})
        position = step_inside(target, position, torch.ones_like(position))
        joint, values = target.joint.variant(takes_values=True), target.values(position)
        inside = {site.name: values[site.name][0] for site in space.sites}
        moving, excess = moves_bounds(joint, inside), total_excess(joint, inside)
        fixed = {
            node["name"]
            for node, _ in joint.run(inside).terms
            if node["name"] in space.bounded - moving and node["fn"].support.is_discrete
        }
        space = replace(space, bounded=space.bounded - fixed)
        is_by_batch = any(x in space.subsampled for site in space.sites for x, _ in site.plates)
        is_inside = not any(excess[name] for name in space.bounded)
        if moving and is_inside and not is_by_batch:
            space = space.with_sites(with_limits(joint, inside).sites)
    if error and not (moving or space.discrete):
        raise error
    if error and is_inside:
        sample_sites(poutine.block(poutine.condition(model, inside), hide=list(space.bounded)))
    return space


def _difference(
    plain: Target, density: JointDensity, position: Tensor, expected: tuple[Tensor, Tensor]
) -> str | None:
    """Why `density` cannot replace the plain run of the model, if it cannot."""
    try:
        value, gradient = Target(plain.space, plain.joint, density)(position)
    except Exception as error:  # Whatever the cause, the plain route has just worked.
        return first_line(error)
    return None if agree((value[:1], gradient[:1]), expected) else "the densities differ"


def _matches(
    plain: Target, density: JointDensity, position: Tensor, expected: tuple[Tensor, Tensor]
) -> bool:
    if reason := _difference(plain, density, position, expected):
        warn(
            f"The model's hand-written gradient does not match its Pyro code ({reason}), so the "
            "slower Pyro code is used.",
            PerformanceWarning,
        )
    return not reason


def _obstacle_to_vmap(
    plain: Target, position: Tensor, expected: tuple[Tensor, Tensor]
) -> str | None:
    def batched(given: Values, with_density: bool) -> tuple[Tensor, Values]:
        return plain.joint.evaluate(given, vectorised=True)

    return _difference(plain, batched, position, expected)
