"""From a user's model to the fastest correct target for it, and positions to start from."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.warnings import PerformanceWarning, warn
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.model_run import check_discrete_sites
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.starts import starting_positions
from torch_stiefel.infer.density.target import Target, agree, first_line, trial_point
from torch_stiefel.infer.density.tuned import JointDensity, TunedModel, Values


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
        self.space = Space.of(self.model, subsample)
        self.tuned = model if isinstance(model, TunedModel) else TunedModel()
        has_fixed_maps = all(site.transform for site in self.space.sites) and not _is_extended(
            self.tuned
        )
        with validation_off():  # A prior built here would keep the setting.
            self._density = (
                self.tuned._handwritten_density(*args, **kwargs) if has_fixed_maps else None
            )
        self.symmetry = self.tuned._symmetry(*args, **kwargs)
        has_own_way = type(self.tuned)._align is not TunedModel._align
        self.aligns_itself = self.symmetry is not None or has_own_way
        self._joint: PyroJoint | None = None

    def start(self, init: Mapping[str, Tensor], count: int) -> tuple[Target, Tensor]:
        """The target in the sites' own maps, and `count` starting positions."""
        position = starting_positions(self.model, self.space, init, count)
        return self.target(self.space, position), position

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
            self._joint = PyroJoint(self.model, space, runs_model and not obstacle, obstacle)
        return Target(space, self._joint, self._density)


def _is_extended(model: TunedModel) -> bool:
    """Whether a subclass has changed the Pyro code and left the hand-written density behind."""
    newest = next(
        c for c in type(model).__mro__ if vars(c).keys() & {"__call__", "_handwritten_density"}
    )
    return "_handwritten_density" not in vars(newest)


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

    if reason := _difference(plain, batched, position, expected):
        warn(
            f"The model does not run under torch.vmap ({reason}), so the chains take turns, which "
            "is slower. Often an `if` or `.item()` on a latent value can become torch.where.",
            PerformanceWarning,
        )
    return reason
