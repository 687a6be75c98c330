"""The coordinates in which chains sample the nodes' effects, so that they meet no funnel.

Where a node has few edges its effect is as wide as the prior, and follows the learnt variance v.
Where it has many, the data fix its spread. So it is measured in (1/v + information)^(−1/2),
a guess at its spread given v. Any guess leaves the posterior as it is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.models.networks.likelihood.joint import Joint
from torch_stiefel.models.networks.predictor import Side


class EffectUnits(NamedTuple):
    """For each side, roughly the precision (nodes,) that the data alone give each effect."""

    information: dict[Side, Tensor]

    @classmethod
    def of(cls, joint: Joint) -> "EffectUnits":
        network = joint.network
        sums = network._sums_by_node(network.edges, joint.outcome.information(network._values))
        return cls(dict(zip(joint.predictor.sides, sums, strict=True)))

    def unit(self, side: Side, variance: Tensor) -> Tensor:
        """Shape (..., nodes), for a variance of shape (...)."""
        return (1 / variance.unsqueeze(-1) + self.information[side]).rsqrt()

    def to_effects(self, values: Values) -> Values:
        return values | {
            side.effects: values[side.effects] * self.unit(side, values[side.variance])
            for side in self.information
            if side.effects in values
        }

    def to_coordinates(self, start: Values) -> Values:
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

    def around(self, plain: JointDensity) -> JointDensity:
        """The density of the coordinates, from that of the effects."""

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
