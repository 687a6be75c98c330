"""The ELBO as a function of the sites outside the plate, with each row's Gaussian at its best.

In a factor model, doubling a scale and halving every score leaves the likelihood as it was. Noisy
steps creep along such a ridge for thousands of passes. So the draws are fixed and the rows are
solved for, which leaves a smooth function for L-BFGS.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.objective import Objective, Stream
from torch_stiefel.infer.optim.variational.by_rows.gaussians import RowGaussians, matched

DIFFERENCE = {torch.float64: 0.05, torch.float32: 1.0}  # In mean-field standard deviations.

_CHUNK_ROWS = 1024  # Smaller batches share the algebra of Newton's step.
_NEWTON_STEPS = 8
_FLATTEST = 0.003  # About the error of `inverse_curvature`.


class Place(NamedTuple):
    """A mean-field Gaussian for the sites outside the plate, and those of some rows."""

    centre: Centre
    scale: Tensor
    rows: RowGaussians
    point: Tensor  # The mean's shift from the centre, in units of `scale` and in float64.

    @classmethod
    def at(cls, centre: Centre, scale: Tensor, rows: RowGaussians) -> "Place":
        return cls(centre, scale, rows, torch.zeros_like(scale, dtype=torch.float64))

    def recentred(self) -> "Place":
        centre = self.centre.moved(self.scale * self.point.to(self.scale))
        return self.at(centre, self.scale, self.rows)


class Estimate(NamedTuple):
    """The profile at a point."""

    elbo: Tensor
    gradient: Tensor
    rows: RowGaussians
    row_gradient: float  # What is left of theirs: a root mean square, in standard deviations.


class Profile:
    """The profile on the rows at `indices`, which stand for all of them.

    Attributes:
        steps: The batches in one pass through those rows.
    """

    def __init__(self, objective: Objective, indices: Tensor, block: int, pairs: int) -> None:
        sites = objective.rows
        assert sites is not None
        self.objective, self.indices, self._size = objective, indices, sites.size
        self.steps = -(-len(indices) // sites.batch_size)
        self._chunk = min(sites.batch_size * -(-_CHUNK_ROWS // sites.batch_size), len(indices))
        self._parts = [objective.with_table(x) for x in indices.split(self._chunk)]
        shape = self._chunk, sites.width // block, block, pairs
        noise = torch.empty(shape, dtype=sites.dtype, device=sites.device)
        self._noise = matched(noise.normal_(generator=objective.generator(Stream.ROWS, 1)))

    def __call__(self, place: Place, slack: float, newton_steps: int = _NEWTON_STEPS) -> Estimate:
        """The rows are refined until that changes the gradient by less than `slack`."""
        point = place.point
        position = place.centre.position + place.scale * point.to(place.scale)
        numbers = range(len(self._parts))
        parts = [self._of_chunk(k, place, position, slack, newton_steps) for k in numbers]
        elbos, gradients, rows, of_rows = zip(*parts, strict=True)
        shares = point.new_tensor([len(one.mean) / len(self.indices) for one in rows])
        size = len(point) + self._size * place.rows.mean[0].numel()
        entropy = place.scale.double().log().sum() + size * math.log(2 * math.pi * math.e) / 2
        return Estimate(
            shares @ torch.stack(elbos) + entropy,
            shares @ torch.stack(gradients).double(),
            RowGaussians(*map(torch.cat, zip(*rows, strict=True))),
            max(of_rows),
        )

    def rescaled(self, place: Place, probes: int) -> Place:
        """Recentred, with scales from the curvature along at least this many mirrored draws."""
        place = place.recentred()
        (centre, scale, *_), pairs = place, self._noise.shape[-1] // 2
        generator, total = self.objective.generator(Stream.STEP), torch.zeros_like(scale)
        passes = -(-probes // (pairs * len(self._parts)))
        for number in [*range(len(self._parts))] * passes:
            rows = self._rows_of(number, place)
            tables = rows.tables(self._noise[: len(rows.mean), ..., :pairs]).flatten(1)
            signs = scale.new_empty(pairs, len(scale)).normal_(generator=generator).sign()
            positions = centre.position + scale * torch.cat([signs, -signs])
            positions = torch.cat([positions, tables.repeat(2, 1)], 1)
            gradients = self._parts[number].whole(centre).gradient(positions)
            ahead, behind = gradients[:, : len(scale)].chunk(2)
            share = len(rows.mean) / len(self.indices) / passes
            total += share * (scale * signs * (behind - ahead)).mean(0) / 2
        change = total.nan_to_num(math.inf).clamp(1 / 2, 100).rsqrt()
        return place._replace(scale=torch.minimum(scale * change, 2 * centre.reach()))

    def inverse_curvature(self, place: Place) -> Tensor:
        """A rough one (size, size), from one gradient for each coordinate at the rows' means."""
        centre, scale, *_ = place
        size, length = len(scale), DIFFERENCE[scale.dtype]
        positions = centre.position + torch.cat([0 * scale[None], (length * scale).diag()])
        hessian = scale.new_zeros(size, size, dtype=torch.float64)
        for number, part in enumerate(self._parts):
            rows, target = self._rows_of(number, place), part.whole(centre)
            table, share = rows.mean.reshape(1, -1), len(rows.mean) / len(self.indices)
            blocks = positions.split(8 * self._noise.shape[-1])
            blocks = [target.gradient(torch.cat([x, table.expand(len(x), -1)], 1)) for x in blocks]
            gradients = torch.cat(blocks)
            own, across = ((gradients[0] - gradients[1:]) / length).tensor_split([size], 1)
            across = (rows.root.mT @ across.mT.reshape(*rows.mean.shape, size)).view(-1, size)
            hessian += share * (scale * own - across.mT @ across * len(rows.mean) / self._size)
        values, vectors = torch.linalg.eigh((hessian + hessian.mT).nan_to_num(0, 0, 0) / 2)
        return vectors / (values.abs() + _FLATTEST) @ vectors.mT

    def _rows_of(self, number: int, place: Place) -> RowGaussians:
        return place.rows.take(slice(number * self._chunk, (number + 1) * self._chunk))

    def _of_chunk(
        self, number: int, place: Place, position: Tensor, slack: float, newton_steps: int
    ) -> Estimate:
        (centre, scale, *_), rows = place, self._rows_of(number, place)
        noise, weight = self._noise[: len(rows.mean)], self._size / len(rows.mean)
        # Each of these draws meets a mirrored pair of the rows', so that no cross term is left.
        signs = scale.new_empty(noise.shape[-1] // 4, len(scale))
        signs = signs.normal_(generator=self.objective.generator(Stream.ROWS, 2 + number)).sign()
        positions = position + scale * torch.cat([signs, -signs]).repeat(2, 1)
        vectors, back = centre.flattened(positions)
        evaluate, size = self._parts[number].whole(centre).evaluate, vectors.shape[1]
        rate, before, earlier = torch.ones_like(noise[..., :1, :1]), None, None
        for step in range(newton_steps + 1):
            tables = rows.tables(noise).flatten(1)
            density, in_vectors = evaluate(torch.cat([vectors, tables], 1), step > 0)
            gradient = scale * back(in_vectors[:, :size]).mean(0)
            of_rows = rows.elbo_gradients(in_vectors[:, size:] / weight, noise)
            if step == newton_steps or (before is not None and (gradient - before).norm() < slack):
                break
            if earlier is not None:  # A row that has overshot takes shorter steps.
                overlap = (earlier * (of_rows + earlier / 2)).sum((-2, -1), True)
                rate = torch.where(overlap < 0, rate / 2, rate)
            rows, before, earlier = rows.stepped(rate * of_rows), gradient, of_rows
        elbo = (density + centre.log_jacobian(positions)).mean() + weight * rows.log_det
        return Estimate(elbo, gradient, rows, of_rows[..., 0].square().mean().sqrt().item())
