"""A step that moves all the rows by one affine map, together with the sites outside their plate.

In a factor model, doubling a scale and halving every score leaves the likelihood as it was. Steps
on single rows creep along such a ridge for thousands of passes. With the map as a parameter it is
crossed at once, as in parameter-expanded EM (Liu, Rubin and Wu, 1998).
"""

import math
from collections.abc import Callable
from itertools import islice

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.optim.lbfgs import Point, iterates
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.variational.gaussian import Gaussian
from torch_stiefel.infer.optim.variational.row_gaussians import RowGaussians

_SUBSET_ROWS, _MOST_BATCHES = 4096, 32
_SUBSET_DRAWS = 8  # The passes through all the rows cost as much as twice this many of the subset.
_MAX_STEPS, _CHECK_EVERY = 200, 10
_SMALL_GAIN, _SMALL_SHARE = 0.02, 0.01  # In nats, and of the gain so far.
_LONGEST_MOVE = 0.25  # Of the rows' spread, in one step of L-BFGS.
_ROW_SLACK = 3.0  # Rows are not averaged over a window, so they are held to a wider tolerance.


def subset_of(objective: Objective) -> Tensor:
    """Some batches of rows, which stand for all of them where a curvature is enough."""
    rows, device = objective.rows, objective.space.device
    assert rows is not None
    count = rows.batch_size * min(-(-_SUBSET_ROWS // rows.batch_size), _MOST_BATCHES)
    if count >= rows.size:
        return torch.arange(rows.size, device=device)
    return torch.randperm(rows.size, generator=objective.generator(Stream.ROWS), device=device)[
        :count
    ]


class AffineMaps:
    """Maps of the rows, as vectors that are zero for the identity and have about unit curvature."""

    def __init__(self, rows: RowGaussians) -> None:
        count, blocks, block = rows.mean.shape
        variance = rows.scale.square()
        self.count, self.shape = count, torch.Size([blocks, block, block + 1])
        self.middle = rows.mean.mean(0)
        self.spread = ((rows.mean - self.middle).square() + variance).mean(0).sqrt()
        self.unit = (1 / variance).sum(0).rsqrt().unsqueeze(-1)

    def features(self, tables: Tensor) -> Tensor:
        """What the move of each row is linear in, shape (..., blocks, block + 1)."""
        standard = (tables - self.middle) / self.spread
        return torch.cat([standard, torch.ones_like(standard[..., :1])], -1)

    def moves(self, vectors: Tensor, features: Tensor) -> Tensor:
        """The change in each row, for maps (..., size) and the `features` of the rows."""
        matrices = self.unit * vectors.unflatten(-1, self.shape)
        return torch.einsum("...gij,...rgj->...rgi", matrices, features)

    def linear_part(self, vector: Tensor) -> Tensor:
        slopes = (self.unit * vector.view(self.shape))[..., :-1] / self.spread.unsqueeze(-2)
        return identity_like(slopes, self.shape[1]) + slopes

    def entropy_and_gradient(
        self, vector: Tensor, features: Tensor, in_rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The entropy that the map adds, and its ELBO gradient from those of mirrored draws."""
        matrix = self.linear_part(vector)
        gradient = torch.einsum("crgi,crgj->gij", in_rows, features) / len(features)
        gradient[..., :-1] += (
            self.count * torch.linalg.inv_ex(matrix)[0].mT / self.spread.unsqueeze(-2)
        )
        entropy = self.count * torch.linalg.slogdet(matrix.double())[1].sum()
        return entropy, (self.unit * gradient).flatten()

    def applied(self, vector: Tensor, rows: RowGaussians) -> RowGaussians:
        moves = self.moves(vector, self.features(rows.mean))
        return RowGaussians(rows.mean + moves, self.linear_part(vector) @ rows.root)


def expanded(
    objective: Objective, gaussian: Gaussian, rows: RowGaussians, step: int
) -> tuple[Gaussian, RowGaussians, float]:
    """The fit after the step, and about how many standard deviations it was from settled before.

    L-BFGS maximises the ELBO of a subset of the rows, tilted so that its first gradient is that of
    them all. The step is shortened until the ELBO of them all has risen.
    """
    centre, scale, subset = gaussian.centre, gaussian.scale, subset_of(objective)
    maps, generator = AffineMaps(rows), objective.generator(Stream.ROWS, 1 + step)

    def elbo_on(
        chosen: Tensor | None, signs: bool = False
    ) -> Callable[[Tensor], tuple[Tensor, ...]]:
        target = objective.with_table(chosen).whole(centre)
        some = rows if chosen is None else rows.take(chosen)
        own, shared = gaussian.noise(1, generator)
        offsets = gaussian.offsets(own.sign() if signs else own, shared)
        draws, tables = torch.cat([offsets, -offsets]), some.mirrored(some.noise(1, generator))

        def elbo(x: Tensor) -> tuple[Tensor, ...]:
            white, vector = x.tensor_split([len(scale)])
            features = maps.features(tables)
            moved = (tables + maps.moves(vector, features)).flatten(1)
            density, gradient = target(
                torch.cat([centre.position + (scale * white + draws), moved], 1)
            )
            in_others, in_rows = gradient.tensor_split([len(scale)], 1)
            in_rows = in_rows.reshape(tables.shape)
            entropy, in_map = maps.entropy_and_gradient(vector, features, in_rows)
            gradient = torch.cat([scale * in_others.mean(0), in_map])
            return density.mean() + entropy, gradient, in_rows.mean(0)

        return elbo

    origin = scale.new_zeros(len(scale) + maps.shape.numel())
    passes = [elbo_on(None) for _ in range(2 * math.ceil(_SUBSET_DRAWS * len(subset) / maps.count))]
    heights, gradients, in_rows = map(
        torch.stack, zip(*(one(origin) for one in passes), strict=True)
    )
    # Two halves have unrelated noise, so their product is that of the rows' true slopes.
    first, second = rows.whitened(in_rows.unflatten(0, (2, -1)).mean(1))
    row_distance = (first * second).mean().clamp(min=0).sqrt().item() / _ROW_SLACK
    part = elbo_on(subset, signs=True)
    height, gradient, _ = part(origin)
    tilt = gradients.mean(0) - gradient
    if not (tilt.sum() + height).isfinite():
        return gaussian, rows, 0.0  # The window's own steps report where the model is undefined.

    def tilted(x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope, _ = part(x)
        return value - height + (tilt * x).sum(), slope + tilt

    longest = (_LONGEST_MOVE * maps.spread.unsqueeze(-1) / maps.unit).expand(maps.shape)
    longest = torch.cat([centre.reach() / scale, longest.flatten()])
    rounding = torch.finfo(scale.dtype).eps * abs(height.item())
    top = _maximum(tilted, Point(origin, 0 * height, gradient + tilt), longest, rounding)
    distance = max(row_distance, math.sqrt(2 * abs(top.log_density.item()) / len(origin)))
    for x in (top.position / 2**k for k in range(3)):
        if torch.stack([one(x)[0] for one in passes]).mean() > heights.mean() - rounding:
            white, vector = x.tensor_split([len(scale)])
            moved = gaussian._replace(centre=centre.moved(scale * white))
            return moved, maps.applied(vector, rows), distance
    return gaussian, rows, distance


def _maximum(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    point: Point,
    longest: Tensor,
    rounding: float,
) -> Point:
    path = iterates(function, point, longest, rounding)
    for reached in islice(path, _CHECK_EVERY - 1, _MAX_STEPS, _CHECK_EVERY):
        gain, point = reached.log_density - point.log_density, reached
        if gain < _SMALL_GAIN + _SMALL_SHARE * point.log_density:
            break
    return point
