"""Asking a model whether a change of its latent values leaves the density as it was."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.symmetry.columns import Change, Values

_NUDGES = 4
_AT_ONCE = 64
TURNING_SLACK = 4  # Unlike a flip or a swap, a rotation rounds the values themselves.
_FINEST = 1e-11  # Even in float64, special functions and solvers are seldom smoother than this.


class Probe:
    """The model at a few draws.

    Each site's term is compared by itself, so that a weak prior which tells columns apart is not
    lost in the rounding of a large likelihood. Rounding is measured by nudging the last digits.
    """

    def __init__(self, joint: PyroJoint, draws: Values, count: int) -> None:
        self.joint, self.draws = joint, {x.name: draws[x.name] for x in joint.space.sites}
        self.draws = spread_out(self.draws, count)
        nudged = {
            name: torch.cat(
                [x, *(x + 2 * _unit(x) * x * torch.randn_like(x) for _ in range(_NUDGES))]
            )
            for name, x in self.draws.items()
        }
        found = joint.in_batches(self._evaluate, nudged)
        terms = found["terms"].unflatten(0, (1 + _NUDGES, -1))
        self.terms, noise = terms[0], (terms[1:] - terms[0]).abs().nan_to_num(0, 0).sum(0)
        self.tolerance = found["rounding"][: len(noise)] + 2 * noise

    def stays_inside(self, changes: Sequence[Change]) -> list[bool]:
        """Whether each change leaves the first draw a finite density."""
        return self.at_first_draw(changes)[0].isfinite().all(1).tolist() if changes else []

    def at_first_draw(self, changes: Sequence[Change]) -> tuple[Tensor, Tensor]:
        """The terms (changes, sites) after each change, NaN off the support, and their error."""
        results = []
        for start in range(0, len(changes), _AT_ONCE):
            some = changes[start : start + _AT_ONCE]
            values = {name: x[[0] * len(some)] for name, x in self.draws.items()}
            for row, change in enumerate(some):
                change.apply_({name: x[row : row + 1] for name, x in values.items()})
            results.append(self._inside_support(values))
        terms, rounding = map(torch.cat, zip(*results, strict=True))
        return terms, rounding + self.tolerance[0]

    def unseen(self, changes: Sequence[Change]) -> list[Change]:
        """Those of the changes that leave the density as it was, at the first draw."""
        if not changes:
            return []
        terms, tolerance = self.at_first_draw(changes)
        tolerance = tolerance * _slack(changes[0])
        is_same = ((terms - self.terms[0]).abs() <= tolerance).all(1) & terms.isfinite().all(1)
        return [change for change, same in zip(changes, is_same.tolist(), strict=True) if same]

    def confirms(self, change: Change) -> bool:
        """Whether the change leaves the density as it was at all the draws."""
        values = {name: x.clone() for name, x in self.draws.items()}
        change.apply_(values)
        return self.matches(values, _slack(change))

    def matches(self, values: Values, slack: float = 1) -> bool:
        """Whether these values have the densities of the draws."""
        terms = self._inside_support(values)[0]
        return bool(((terms - self.terms).abs() <= slack * self.tolerance).all())

    def _inside_support(self, values: Values) -> tuple[Tensor, Tensor]:
        try:
            found = self.joint.in_batches(self._evaluate, values)
        except Exception:  # Whatever the model does with values that it would never be given.
            count = len(next(iter(values.values())))
            if count == 1:
                return torch.full_like(self.terms[:1], math.nan), self.tolerance[:1]
            rows = ({name: x[row : row + 1] for name, x in values.items()} for row in range(count))
            terms, rounding = zip(*map(self._inside_support, rows), strict=True)
            return torch.cat(terms), torch.cat(rounding)
        return found["terms"].where(found["is_inside"][:, None], math.nan), found["rounding"]

    def _evaluate(self, values: Values) -> Values:
        run = self.joint.run(values)
        terms = run.log_densities()
        like = next(iter(values.values()))
        # An enumerated sum comes in float64 whatever went into it.
        least = max(map(_unit, values.values())) if run.enumerated else 0
        errors = [4 * max(_unit(term), least) * term.abs().sum() for term in terms]
        checks = [
            run.distributions[site.name].support.check(values[site.name]).all()
            for site in self.joint.space.sites
        ]
        return {
            "terms": torch.stack([x.sum(dtype=torch.float64).to(like.device) for x in terms]),
            "rounding": torch.stack([x.to(like.device, torch.float64) for x in errors]),
            "is_inside": torch.stack(checks).all(),
        }


def _unit(x: Tensor) -> float:
    return max(torch.finfo(x.dtype).eps, _FINEST)


def _slack(change: Change) -> float:
    return 1 if change.angle is None else TURNING_SLACK


def spread_out(draws: Values, count: int) -> Values:
    """At most `count` of the draws, evenly spaced."""
    return {name: x[:: -(-len(x) // count)] for name, x in draws.items()}
