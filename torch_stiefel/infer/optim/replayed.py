"""A user's model, replayed from a recording. The charts move, so only the joint density can be."""

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.speed.routes import fastest_route


class ReplayedJoint:
    """A `JointDensity` that is fast for as many rows as `positions` has, if it can be recorded."""

    def __init__(self, target: Target, positions: Tensor) -> None:
        values = target.mapped(positions)
        self._plain = _Flat(target, values)
        self.route = fastest_route(self._plain, self._plain.joined(values))

    def __call__(self, given: Values, with_density: bool) -> tuple[Tensor, Values]:
        density, gradient = self.route.target(self._plain.joined(given))
        return density, self._plain.parted(gradient)


class _Flat:
    """The joint density, of all the sites' values in one row."""

    def __init__(self, target: Target, example: Values) -> None:
        self._joint, self._example = target.joint, example

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        density, gradients = self._joint(self.parted(position))
        return density, self.joined(gradients)

    def gradient(self, position: Tensor) -> Tensor:
        return self(position)[1]

    def joined(self, values: Values) -> Tensor:
        return torch.cat([values[name].unsqueeze(-1).flatten(1) for name in self._example], 1)

    def parted(self, rows: Tensor) -> Values:
        parts = rows.split([x[0].numel() for x in self._example.values()], 1)
        return {
            name: part.reshape(len(rows), *x.shape[1:]).to(x.dtype)
            for (name, x), part in zip(self._example.items(), parts, strict=True)
        }
