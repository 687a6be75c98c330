"""A posterior as a density on real vectors, with its equivalent modes folded into one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_stiefel.distributions.unit_vectors import VectorMap
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.alignment import Alignment
from torch_stiefel.infer.density.symmetry.probe import spread_out
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.batches import over_draws, vectorised
from torch_stiefel.infer.results.coordinates import FrameCoordinates

_TOTAL = "log joint density"  # No site is likely to be called this.
_COMPARED_DRAWS = 8
_MOST_DISAGREEMENT = 0.01  # In nats, between a hand-written density and the Pyro code.
_REMEDY = "Fit with thin=k."


class FoldedPosterior:
    """The density integrates to the evidence. For use under `evaluating`.

    Attributes:
        draws: Vectors (count, size) in float64 that follow it.
    """

    def __init__(self, density: ModelDensity, alignment: Alignment) -> None:
        self._sites, self._alignment = density.space.sites, alignment
        self._in_values = density.joint_in_values()
        self._joint = PyroJoint(density.model, density.space, vectorised=False)
        values = alignment.folded()
        self._frames: dict[str, FrameCoordinates] = {}
        unmapped = vectorised(self._unmapped_coordinates)
        parts = _in_batches(unmapped, values) if self._joint.unmapped else {}
        for site in self._sites:
            value = values[site.name]
            if site.frames or isinstance(site.transform, VectorMap):
                frames = value if site.frames else value.unsqueeze(-1)
                chosen = FrameCoordinates(frames, bool(site.frames and site.frames.special))
                self._frames[site.name], parts[site.name] = chosen, chosen.of(frames)
            elif site.transform:
                parts[site.name] = site.transform.inv(value.double())
            if not parts[site.name].isfinite().all():
                raise ValueError(
                    f"Some draws of {site.name!r} have rounded to a bound of its support. Fit the "
                    "model in float64."
                )
        flat = [parts[site.name].reshape(len(value), -1).double() for site in self._sites]
        self.draws, self._sizes = torch.cat(flat, 1), [part.shape[1] for part in flat]
        self._log_joint = vectorised(self._pyro_log_joint, self._log_joint_if_defined)
        self._try_handwritten(density, spread_out(values, _COMPARED_DRAWS))

    def log_density(self, x: Tensor) -> Tensor:
        """From vectors (count, size) to (count,)."""
        given, total = {}, x.new_zeros(len(x))
        for site, part in zip(self._sites, x.split(self._sizes, 1), strict=True):
            if site.name in self._frames:
                value, jacobian = self._frames[site.name].at(part)
                value, total = value.reshape(len(x), *site.shape), total + jacobian
            else:
                value = part = part.reshape(len(x), *site.coordinate_shape)
                if site.transform:
                    value = site.transform(part)
                    jacobian = site.transform.log_abs_det_jacobian(part, value)
                    total = total + jacobian.reshape(len(x), -1).sum(1)
            given[site.name] = value.to(site.dtype)
        values = given | _in_batches(self._log_joint, given)
        return total + values.pop(_TOTAL) + self._alignment.log_weight(values)

    def _unmapped_coordinates(self, draw: Values) -> Values:
        """Of the sites whose supports depend on other sites."""
        priors = self._in_values.run(draw, with_density=False).distributions
        return {
            name: site.coordinates_of(priors[name].support, draw[name])
            for name, site in self._joint.unmapped.items()
        }

    def _pyro_log_joint(self, given: Values) -> Values:
        run = self._joint.run(given)
        terms = [x.sum(dtype=torch.float64) for x in (*run.log_densities(), *run.jacobians)]
        values = {name: run.values[name] for name in self._joint.unmapped}
        return values | {_TOTAL: sum(terms[1:], terms[0])}

    def _log_joint_if_defined(self, given: Values) -> Values:
        try:
            return self._pyro_log_joint(given)
        except (torch.linalg.LinAlgError, ValueError):
            unmapped = self._joint.unmapped.items()
            values = {name: given[name].new_zeros(site.shape) for name, site in unmapped}
            return values | {_TOTAL: self.draws.new_tensor(-math.inf)}

    def _try_handwritten(self, density: ModelDensity, draws: Values) -> None:
        """Use a ready model's faster density, with the constant of its Pyro code."""
        if (handwritten := density._density) is None:
            return

        def log_joint(given: Values) -> Tensor:
            return torch.as_tensor(handwritten(given, True)[0])

        gaps = self._log_joint(draws)[_TOTAL] - log_joint(draws)
        if gaps.std() < _MOST_DISAGREEMENT:
            self._log_joint = lambda given: {_TOTAL: log_joint(given) + gaps.mean()}


def _in_batches(function: Callable[[Values], Values], values: Values) -> Values:
    found = over_draws(function, {name: x[None] for name, x in values.items()}, _REMEDY)
    return {name: x[0] for name, x in found.items()}
