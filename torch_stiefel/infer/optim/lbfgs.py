"""L-BFGS on a product of Stiefel manifolds and vector spaces, with geoopt's geometry."""

import math
from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre, reach_of

_MEMORY = 12
_MAX_TRIALS = 25
_ARMIJO, _WOLFE = 1e-4, 0.9
_LONGEST_MOVE = 2.0  # In any entry of a frame, or any coordinate of a constrained site.


class Point(NamedTuple):
    """A point with its log density, and that density's gradient and likely rounding error."""

    centre: Centre
    density: float
    gradient: Tensor
    rounding: float


class Tangents:
    """Tangent vectors as flat float64 tensors (..., entries), a frame's as an n × p matrix."""

    def __init__(self, centre: Centre) -> None:
        # geoopt's default metric, the canonical one, would form n × n matrices.
        self.manifolds = {
            site.name: geoopt.EuclideanStiefel() if site.frames else geoopt.Euclidean()
            for site in centre.space.sites
        }
        self.shapes = {name: value.shape for name, value in centre.values.items()}
        self.is_bounded = torch.cat(
            [
                centre.position.new_full((centre.values[site.name].numel(),), reach_of(site))
                for site in centre.space.sites
            ]
        ).isfinite()

    def flat(self, parts: Values) -> Tensor:
        return torch.cat([parts[name].double().flatten() for name in self.shapes])

    def parts(self, vectors: Tensor) -> Values:
        pieces = vectors.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            name: piece.reshape((*vectors.shape[:-1], *shape))
            for (name, shape), piece in zip(self.shapes.items(), pieces, strict=True)
        }

    def riemannian(self, centre: Centre, gradients: Values) -> Tensor:
        """The gradient on the manifold, from the gradient in the entries."""
        return self.flat(
            {
                name: manifold.egrad2rgrad(centre.values[name].double(), gradients[name].double())
                for name, manifold in self.manifolds.items()
            }
        )

    def retract(self, centre: Centre, vector: Tensor) -> Centre:
        values = {
            name: self.manifolds[name].retr(centre.values[name].double(), part)
            for name, part in self.parts(vector).items()
        }
        return centre.at({name: x.to(centre.values[name].dtype) for name, x in values.items()})

    def transport(self, start: Centre, end: Centre, vectors: Tensor) -> Tensor:
        """Carry vectors of shape (count, entries) from one point to another."""
        moved = [
            self.manifolds[name].transp(start.values[name].double(), end.values[name].double(), v)
            for name, v in self.parts(vectors).items()
        ]
        return torch.cat([v.reshape(len(vectors), v[0].numel()) for v in moved], -1)

    def whitened(self, centre: Centre, gradient: Tensor, scales: Tensor) -> Tensor:
        """A gradient in the charts' coordinates, per unit of `scales`."""
        parts = {name: x.to(centre.values[name]) for name, x in self.parts(gradient).items()}
        return scales * centre.pull(parts)


class Climber:
    """Raises a log density from point to point, remembering the latest moves."""

    def __init__(self, evaluate: Callable[[Centre], Point], tangents: Tangents) -> None:
        self.evaluate, self.tangents = evaluate, tangents
        self.history: list[Tensor] = []  # Each a move and the fall in gradient, (2, entries).
        self.curvatures: list[float] = []

    def step(self, point: Point, scales: Tensor) -> Point | None:
        """The next point, or None if none is better. `scales` precondition the search."""
        direction = self._direction(point, scales)
        found = self._search(point, direction)
        if found is None:
            had_history, self.history, self.curvatures = bool(self.history), [], []
            return self.step(point, scales) if had_history else None
        length, reached = found
        vectors = torch.cat([*self.history, torch.stack([length * direction, point.gradient])])
        *history, latest = self.tangents.transport(point.centre, reached.centre, vectors).split(2)
        latest[1] -= reached.gradient
        if (curvature := latest[0].dot(latest[1]).item()) > 0:
            history, self.curvatures = [*history, latest], [*self.curvatures, curvature]
        self.history, self.curvatures = history[-_MEMORY:], self.curvatures[-_MEMORY:]
        return reached

    def _direction(self, point: Point, scales: Tensor) -> Tensor:
        centre, tangents = point.centre, self.tangents
        pairs = list(zip(self.history, self.curvatures, strict=True))
        vector, weights = point.gradient, []
        for (move, fall), curvature in reversed(pairs):
            weights.append(move.dot(vector) / curvature)
            vector = vector - weights[-1] * fall
        vector = tangents.flat(centre.push(scales * tangents.whitened(centre, vector, scales)))
        if pairs:
            latest = tangents.whitened(centre, self.history[-1][1], scales)
            vector = vector * (self.curvatures[-1] / latest.double().square().sum())
        for ((move, fall), curvature), weight in zip(pairs, reversed(weights), strict=True):
            vector = vector + (weight - fall.dot(vector) / curvature) * move
        return vector

    def _search(self, point: Point, direction: Tensor) -> tuple[float, Point] | None:
        """A step length that meets Wolfe's conditions, or failing that one that gains."""
        slope = point.gradient.dot(direction).item()
        if not 0 < slope < math.inf:
            return None
        largest = direction.abs().where(self.tangents.is_bounded, 0).max().item()
        longest = _LONGEST_MOVE / largest if largest else math.inf
        length, found, has_overshot = min(1.0, longest), None, False
        for _ in range(_MAX_TRIALS):
            trial = self.evaluate(self.tangents.retract(point.centre, length * direction))
            gain, end_slope = trial.density - point.density, trial.gradient.dot(direction).item()
            # Near the top, a gain is lost in the density's rounding long before the slope is.
            if abs(gain) <= point.rounding:
                gain = length * (slope + end_slope) / 2
            if math.isfinite(gain + end_slope) and gain >= _ARMIJO * length * slope:
                if found and trial.density < found[1].density - point.rounding:
                    break
                found = length, trial
                if end_slope < _WOLFE * slope or has_overshot or length >= longest:
                    break
                length = min(4 * length, longest)
            elif found:
                break
            else:
                share = slope / (slope - end_slope) if end_slope < 0 else 0.25
                length, has_overshot = length * min(max(share, 0.05), 0.5), True
        return found
