"""Other coordinates for the same posterior, each a function from plan to plan."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to, transforms

from torch_stiefel.infer.density.tuned import JointDensity, TunedModel, Values
from torch_stiefel.infer.results.identity import Identified
from torch_stiefel.models.base import ReadyModel
from torch_stiefel.models.networks.joint import Joint, WithSupport
from torch_stiefel.models.networks.likelihood.batches import Batch
from torch_stiefel.models.networks.predictor import Side
from torch_stiefel.models.old_releases import resumes_logarithmic_scales
from torch_stiefel.models.plan import Plan


def in_effect_units(plan: Plan, joint: Joint) -> Plan:
    """The same chains on the nodes' effects in units of their likely spread, which has no funnel.

    Where a node has few edges its effect is as wide as the prior, and follows the learnt variance
    v. Where it has many, the data fix its spread. So it is measured in (1/v + information)^(−1/2),
    a guess at its spread given v. Any guess leaves the posterior as it is.
    """
    network, sides = joint.network, joint.sides_with_effects
    if not sides or (information := joint.outcome._information(network._values)) is None:
        return plan
    sums = network._sums_by_node(network.edges, information)
    model = _InEffectUnits(plan.model, joint, dict(zip(sides, sums, strict=False)))
    plan = replace(plan, model=model).with_options(init=model.to_coordinates(plan.options["init"]))
    if keep := plan.options.get("keep"):
        keep = [keep] if isinstance(keep, str) else list(keep)
        needed = [x.variance for x in sides if x.effects in keep and x.variance not in keep]
        plan = plan.with_options(keep=keep + needed)
    return plan


def in_softplus_scales(plan: Plan, joint: Joint) -> Plan:
    """The same variational fit, with singular values that are Gaussian before a softplus.

    In its logarithm, that of an idle component would get a log-normal tail. A count's mean is the
    exponential of that, so one draw in a thousand could predict millions of events.
    """
    name, size = joint.predictor.scales, math.prod(joint.network.shape)
    prior = joint.priors[name].base_dist
    is_positive = prior.support in (constraints.positive, constraints.nonnegative)
    if not is_positive or resumes_logarithmic_scales(plan.options):
        return plan
    noise = joint.outcome._spread * size**0.25
    softened = WithSupport(prior, 1, constraints.independent(_SoftPositive(noise), 1))
    return replace(plan, model=_Twin(plan.model, joint, joint.priors | {name: softened}))


class _SoftPositive(constraints.greater_than_eq):  # type: ignore[misc,valid-type]
    def __init__(self, scale: float) -> None:
        super().__init__(0.0)
        self.scale = scale


@biject_to.register(_SoftPositive)
@transform_to.register(_SoftPositive)
def _scaled_softplus(support: _SoftPositive) -> transforms.Transform:
    stretch = transforms.AffineTransform(0.0, support.scale)
    return transforms.ComposeTransform([transforms.SoftplusTransform(), stretch])


class _Twin(TunedModel, Identified):
    """A ready model on one network, whose Pyro code states the `priors` in its own way."""

    def __init__(self, original: ReadyModel, joint: Joint, priors: dict[str, Any]) -> None:
        self.original, self.joint, self.priors, self.dims = original, joint, priors, original.dims

    def __call__(self, data: Any, batch: Batch | None = None) -> Tensor:
        return self.joint.observe(self.latent_values(), batch)

    def latent_values(self) -> Values:
        return self.joint._replace(priors=self.priors).sample_latent()

    def _handwritten_density(self, data: Any, batch: Batch | None = None) -> JointDensity:
        return self.joint.density(batch)

    def _symmetry(self, *args: Any, **kwargs: Any) -> Any:
        return self.original._symmetry(*args, **kwargs)

    def _align(self, samples: Values) -> Values:
        return self.original._align(samples)

    def _identity(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return self.original._identity(*args, **kwargs)


class _InEffectUnits(_Twin):
    """`information` has roughly the precision (nodes,) that the data alone give each effect."""

    def __init__(self, original: ReadyModel, joint: Joint, information: dict[Side, Tensor]) -> None:
        super().__init__(original, joint, joint.priors)
        self.information = information

    def latent_values(self) -> Values:
        return self.to_effects(self.joint.sample_latent(self.unit))

    def _align(self, samples: Values) -> Values:
        """The engine calls it before its diagnostics, which so judge what the user gets."""
        return super()._align(self.to_effects(samples))

    def unit(self, side: Side, variance: Tensor) -> Tensor:
        """Shape (..., nodes), for a variance of shape (...)."""
        return (1 / variance.unsqueeze(-1) + self.information[side]).rsqrt()

    def to_effects(self, values: Values) -> Values:
        return values | {
            side.effects: values[side.effects] * self.unit(side, values[side.variance])
            for side in self.information
            if side.effects in values
        }

    def to_coordinates(self, start: Mapping[str, Any]) -> Values:
        """A start that lacks the variance is read as if that were 1."""
        start = dict(start)
        for side, like in self.information.items():
            if side.effects in start:
                effects, variance = (
                    torch.as_tensor(x, dtype=like.dtype, device=like.device)
                    for x in (start[side.effects], start.get(side.variance, 1.0))
                )
                if effects.shape[-1:] == like.shape:  # Otherwise the engine says what is wrong.
                    start[side.effects] = effects / self.unit(side, variance)
        return start

    def _handwritten_density(self, data: Any, batch: Batch | None = None) -> JointDensity:
        plain = self.joint.density(batch)

        def density(values: Values, with_density: bool) -> tuple[Tensor | None, Values]:
            effects = self.to_effects(values)
            total, gradients = plain(effects, with_density)
            for side in self.information:
                variance, grad_effects = values[side.variance], gradients[side.effects]
                unit = self.unit(side, variance)
                grad_log_unit = grad_effects * effects[side.effects] + 1
                stretch = (grad_log_unit * unit.square()).sum(-1) / (2 * variance.square())
                gradients[side.variance] = gradients[side.variance] + stretch
                gradients[side.effects] = grad_effects * unit
                if total is not None:
                    total = total + unit.log().sum(-1, dtype=torch.float64)
            return total, gradients

        return density
