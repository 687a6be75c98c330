"""A rule that picks one of all the values that a symmetry makes equivalent."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize

from torch_stiefel.geometry.alignment import column_signs, leading_directions, mean_subspace
from torch_stiefel.geometry.frames import determinant_sign, scale_last_column
from torch_stiefel.infer.density.symmetry.columns import (
    Axis,
    Block,
    Exchange,
    Flip,
    Rotation,
    Values,
    negate_,
)
from torch_stiefel.infer.density.symmetry.group import Symmetry
from torch_stiefel.transforms import CayleyTransform

_MATCHING_ROUNDS = 3
# Matching columns that turn freely in a plane leaves 0.36 of their spread, and means nothing.
_CLEARLY_TIGHTER = 0.25
_LEAST_JITTER, _MOST_JITTER = 1e-4, 0.1


def align(symmetry: Symmetry, samples: Values) -> Values:
    """Draws (chains, draws, ...) with comparable columns. Any of the sites may be absent."""
    symmetry = symmetry.within(list(samples))
    names = {axis.site for axis in symmetry.axes}
    if not names or not (batch := samples[min(names)].shape[:2]).numel():
        return samples
    aligned = Alignment(symmetry, {name: samples[name].flatten(0, 1) for name in names}).draws
    return samples | {name: value.unflatten(0, batch) for name, value in aligned.items()}


class Alignment:
    """The rule that suits `draws`, each (draws, ...): sort, then flip, then rotate.

    Once made it is fixed, so it also folds a posterior for bridge sampling: if `draws` follow a
    density p that has the symmetry, `folded()` follow p · exp(`log_weight`), of the same integral.

    Attributes:
        draws: The draws under the rule.
    """

    def __init__(self, symmetry: Symmetry, draws: Values) -> None:
        self.symmetry, self._sites = symmetry, {axis.site for axis in symmetry.axes}
        self._axes_of = Counter((axis.site, axis.entry) for axis in symmetry.axes)
        self.draws = self._copy(draws)
        self._steps: list[_Sort | _Negate | _Rotate] = []
        for step in self._learn():  # Each is learnt from draws that the earlier ones have aligned.
            step.apply_(self.draws, step.choice(self.draws))
            self._steps.append(step)

    def __call__(self, values: Values) -> Values:
        """Other values (draws, ...) under the same rule."""
        values = self._copy(values)
        for step in self._steps:
            step.apply_(values, step.choice(values))
        return values

    def folded(self) -> Values:
        """The aligned draws, with a small random turn in place of each free rotation."""
        values = self._copy(self.draws)
        for step in self._steps:
            if isinstance(step, _Rotate):
                step.apply_(values, step.jitters(len(values[step.lead.axis.site])))
        return values

    def log_weight(self, values: Values) -> Tensor:
        """Shape (draws,), in float64. It is −∞ where the rule would flip or swap a column."""
        values, first = self._copy(values), next(iter(values.values()))
        total = first.new_zeros(len(first), dtype=torch.float64)
        for step in self._steps:
            choice = step.choice(values)
            total += step.log_weight(choice)
            step.apply_(values, choice)
        return total

    def _copy(self, values: Values) -> Values:
        return values | {name: values[name].clone() for name in self._sites}

    def _learn(self) -> Iterator["_Sort | _Negate | _Rotate"]:
        yield from map(self._sorting, self.symmetry.exchanges)
        flips, turns = list(self.symmetry.flips), []
        for rotation in self.symmetry.rotations:
            turn = self._turning(rotation)
            touched = [_places(flip, turn.lead) for flip in flips]
            # With these rotations taken out, a flip negates one of the lead's columns or none.
            flips = [
                flip ^ rotation.flip(places) ^ rotation.flip([0] * (len(places) % 2))
                for flip, places in zip(flips, touched, strict=True)
            ]
            if reflection := next((flip for flip in flips if _places(flip, turn.lead)), None):
                flips = [x ^ reflection if _places(x, turn.lead) else x for x in flips]
                yield _Negate(reflection, turn.lead, turn.reference)
            turns.append(turn)
        yield from turns
        columns = sorted(frozenset().union(*flips), key=repr)
        for pivot in sorted((Block(axis, (j,)) for axis, j in columns), key=self._priority):
            if flip := next((flip for flip in flips if _places(flip, pivot)), None):
                flips = [other ^ flip if _places(other, pivot) else other for other in flips]
                yield _Negate(flip, pivot, leading_directions(pivot.matrix(self.draws).mT))

    def _is_crossed(self, axis: Axis) -> bool:
        """Whether the site has another axis, whose flips and swaps change these columns."""
        return self._axes_of[axis.site, axis.entry] > 1

    def _priority(self, block: Block) -> float:
        """Least for the columns that should lead: those of the leaders, or the best determined."""
        axis = block.axis
        if self.symmetry.leaders:
            return self.symmetry.leaders.index(axis.site)
        matrix = block.matrix(self.draws).mT
        if len(block.columns) > 1:  # A span is best read off a frame, whose columns are all long.
            lengths = matrix.square().sum(1)
            return (
                self._is_crossed(axis) + 2 * axis.is_vector - float(lengths.min() / lengths.max())
            )
        share = (column_signs(matrix) * matrix).mean(0).square().sum() / matrix.square().mean(
            0
        ).sum()
        # Other things being equal, it is the entries of a vector that should come out positive.
        return self._is_crossed(axis) - float(share.nan_to_num()) - 0.1 * axis.is_vector

    def _sorting(self, exchange: Exchange) -> "_Sort":
        """Sort by a vector, largest first, unless directions tell the columns apart far better."""
        flippable = frozenset().union(*self.symmetry.flips)
        vectors = [block for block in exchange.blocks if block.axis.is_vector]
        matrices = [
            x for x in exchange.blocks if not (x.axis.is_vector or self._is_crossed(x.axis))
        ]
        sorts = [
            _Sort(exchange, x, x.axis.is_vector and (x.axis, x.columns[0]) not in flippable)
            for x in vectors or ([] if matrices else exchange.blocks)
        ]
        if sorts and self.symmetry.leaders:
            return min(sorts, key=lambda sort: self._priority(sort.key))
        by_key = max(sorts, key=lambda sort: _separation(sort.keys(self.draws)), default=None)
        if by_key and not matrices:
            return by_key
        directions = [normalize(block.matrix(self.draws), dim=-1) for block in matrices]
        references = [part[-1] for part in directions]
        for _ in range(_MATCHING_ROUNDS):
            matched = _assignment(references, directions)
            references = [_mean_directions(_in_order(part, matched)) for part in directions]
        if by_key:
            limit = _CLEARLY_TIGHTER * _spread(directions, by_key.choice(self.draws)) - 1e-4
            if _spread(directions, matched) >= limit:
                return by_key
            order = by_key.keys(self.draws).gather(1, matched).mean(0).argsort(descending=True)
            references = [reference[order] for reference in references]
        return _Sort(exchange, matrices[0], False, dict(zip(matrices, references, strict=True)))

    def _turning(self, rotation: Rotation) -> "_Rotate":
        """Procrustes towards the mean span, in the principal axes of what turns with it."""
        lead = min(rotation.blocks, key=self._priority)
        frames = lead.matrix(self.draws).mT
        basis = mean_subspace(frames).double()
        turns = _nearest_orthogonal(frames.mT.double() @ basis)
        others = (block.matrix(self.draws).double() for block in rotation.blocks)
        gram = torch.stack([(turns.mT @ (x @ x.mT) @ turns).mean(0) for x in others]).sum(0)
        sizes, axes = torch.linalg.eigh(gram)
        if sizes[0] < 0.999 * sizes[-1]:
            basis = basis @ axes.flip(-1)
        basis = basis * basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()
        overlaps = frames.mT.double() @ basis
        if not any(len(_places(flip, lead)) % 2 for flip in self.symmetry.flips):
            side = determinant_sign(overlaps).mean()
            basis = scale_last_column(basis, 1 - 2 * (side < 0).double())
        inside = overlaps.square().sum() / frames.square().sum()
        spread = float((1 - inside).clamp(min=0) / max(1, len(basis) - len(axes))) ** 0.5
        return _Rotate(rotation, lead, basis.mT, min(max(spread / 2, _LEAST_JITTER), _MOST_JITTER))


class _Sort(NamedTuple):
    """Order the columns by `key`, largest first, or else match them to `references`."""

    exchange: Exchange
    key: Block
    is_signed: bool
    references: dict[Block, Tensor] | None = None

    def keys(self, values: Values) -> Tensor:
        matrix = self.key.matrix(values)
        return matrix[..., 0] if self.is_signed else matrix.norm(dim=-1)

    def choice(self, values: Values) -> Tensor:
        if self.references is None:
            return self.keys(values).argsort(1, descending=True)
        directions = [normalize(block.matrix(values), dim=-1) for block in self.references]
        return _assignment(list(self.references.values()), directions)

    def apply_(self, values: Values, order: Tensor) -> None:
        for block in self.exchange.blocks:
            block.reorder_(values, order)
        if flip := self.exchange.parity_flip:
            negate_(values, flip, (order[:, :, None] > order[:, None]).triu().sum((1, 2)) % 2 == 1)

    def log_weight(self, order: Tensor) -> Tensor:
        return _log_indicator((order.diff() == 1).all(1)) + math.lgamma(order.shape[1] + 1)


class _Negate(NamedTuple):
    """Flip the draws in which `pivot` has the other orientation than `reference`."""

    flip: Flip
    pivot: Block
    reference: Tensor  # (columns, entries)

    def choice(self, values: Values) -> Tensor:
        matrix = self.pivot.matrix(values)
        overlap = matrix @ self.reference.mT.to(matrix.dtype)
        return (overlap[:, 0, 0] if len(self.reference) == 1 else determinant_sign(overlap)) < 0

    def apply_(self, values: Values, is_away: Tensor) -> None:
        negate_(values, self.flip, is_away)

    def log_weight(self, is_away: Tensor) -> Tensor:
        return _log_indicator(~is_away) + math.log(2)


class _Rotate(NamedTuple):
    """Turn each draw by the rotation that brings `lead` nearest to `reference`.

    Under a density with the symmetry, that rotation is uniform and independent of the result. So
    any other distribution for it leaves the integral as it is; a narrow one leaves a single mode.
    """

    rotation: Rotation
    lead: Block
    reference: Tensor  # (columns, entries), in float64.
    jitter: float  # That distribution is normal in the Cayley chart, with this standard deviation.

    def choice(self, values: Values) -> Tensor:
        overlap = self.lead.matrix(values).double() @ self.reference.mT
        return _nearest_orthogonal(overlap.nan_to_num(0, 0, 0), special=True)

    def apply_(self, values: Values, turns: Tensor) -> None:
        for block in self.rotation.blocks:
            block.rotate_(values, turns)

    def jitters(self, count: int) -> Tensor:
        size = len(self.reference)
        noise = self.reference.new_empty(count, size * (size - 1) // 2).normal_(0, self.jitter)
        return CayleyTransform(size, size)(noise)

    def log_weight(self, turns: Tensor) -> Tensor:
        chart = CayleyTransform(*turns.shape[1:])
        x = chart.inv(turns)
        normal = -0.5 * (x / self.jitter).square() - math.log(self.jitter * math.sqrt(2 * math.pi))
        return (normal.sum(-1) - chart.log_abs_det_jacobian(x, turns)).nan_to_num(*[-math.inf] * 3)


def _places(flip: Flip, block: Block) -> list[int]:
    """Which of the block's columns the flip negates."""
    return [place for place, j in enumerate(block.columns) if (block.axis, j) in flip]


def _log_indicator(holds: Tensor) -> Tensor:
    return holds.double().log()


def _nearest_orthogonal(matrix: Tensor, special: bool = False) -> Tensor:
    left, _, right = torch.linalg.svd(matrix)
    return (scale_last_column(left, determinant_sign(left @ right)) if special else left) @ right


def _separation(key: Tensor) -> float:
    """How much of the variance in (draws, columns) lies between the sorted columns."""
    return float(key.sort(1).values.mean(0).var(correction=0) / key.var(correction=0))


def _in_order(columns: Tensor, order: Tensor) -> Tensor:
    return columns[torch.arange(len(order), device=order.device)[:, None], order]


def _mean_directions(columns: Tensor) -> Tensor:
    """(draws, columns, entries) to (columns, entries), whatever the signs."""
    return normalize((columns * column_signs(columns.mT).mT).mean(0), dim=-1)


def _assignment(references: list[Tensor], directions: list[Tensor]) -> Tensor:
    """For each draw, the order (draws, columns) that is nearest to the references."""
    overlaps = [(a @ b.mT).square() for a, b in zip(references, directions, strict=True)]
    scores = torch.stack(overlaps).sum(0).nan_to_num().cpu().numpy()
    best = np.stack([linear_sum_assignment(score, maximize=True)[1] for score in scores])
    return torch.as_tensor(best, device=directions[0].device)


def _spread(directions: list[Tensor], order: Tensor) -> float:
    """The mean squared sine of the angle between a column and its mean."""
    ordered = [_in_order(part, order) for part in directions]
    return sum(1 - float((x * _mean_directions(x)).sum(-1).square().mean()) for x in ordered)
