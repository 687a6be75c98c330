"""Summing out discrete variables one at a time, across plates, and drawing them again.

The method is tensor variable elimination (Obermeyer et al., 2019). Pyro's own does not run under
`vmap`, so it would cost a model the fast route.
"""

import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_ENTRIES = 2**27


class Plate(NamedTuple):
    """A dimension of independent entries. `weight` is above 1 if they are a subsample."""

    name: str
    dim: int
    weight: float


class Factor(NamedTuple):
    """Terms of a log density: one dimension for each of `variables`, then those for plates."""

    table: Tensor
    variables: tuple[str, ...]
    plates: frozenset[Plate]

    def at(self, indices: Mapping[str, Tensor]) -> "Factor":
        """Fix the variables in `indices`, whose tensors have the dimensions for plates."""
        table, left = self.table, list(self.variables)
        for name in indices.keys() & left:
            index = indices[name][(None,) * len(left)]
            table = table.take_along_dim(index, left.index(name)).squeeze(left.index(name))
            left.remove(name)
        return Factor(table, tuple(left), self.plates)

    def total(self) -> Tensor:
        """The sum of a factor that has no variables left."""
        return self.table.sum(dtype=torch.float64) * math.prod(one.weight for one in self.plates)


def eliminate(
    factors: list[Factor], plates_of: Mapping[str, frozenset[Plate]]
) -> tuple[list[Factor], list[Factor]]:
    """Sum out the variables in `plates_of`, which lists them in the model's order.

    Returns:
        Factors with no variables, whose totals add up to the log marginal density. And the factor
        from which each variable was summed, in that order, with that variable first.
    """
    # Innermost plates first, and there children before parents, which keeps a tree's tables small.
    order = sorted(plates_of, key=lambda name: len(plates_of[name]))[::-1]
    turn = {name: index for index, name in enumerate(order)}
    waiting: list[list[Factor]] = [[] for _ in range(len(order) + 1)]

    def queue(factor: Factor) -> None:
        waiting[min((turn[name] for name in factor.variables), default=-1)].append(factor)

    for factor in factors:
        queue(factor)
    steps = []
    for name, involved in zip(order, waiting, strict=False):
        joint = _added([_within_plates_of(name, one, plates_of) for one in involved], name)
        steps.append(joint)
        queue(Factor(joint.table.logsumexp(0), joint.variables[1:], joint.plates))
    return waiting[-1], steps


def draw(steps: list[Factor]) -> dict[str, Tensor]:
    """One joint draw of the variables' indices, from the second result of `eliminate`."""
    indices: dict[str, Tensor] = {}
    for step in reversed(steps):
        logits = step.at(indices).table.double()
        gumbel = -(-torch.rand_like(logits).log()).log()
        indices[step.variables[0]] = (logits + gumbel).argmax(0)
    return indices


def _within_plates_of(
    name: str, factor: Factor, plates_of: Mapping[str, frozenset[Plate]]
) -> Factor:
    """The factor, summed over the plates that the variable is outside."""
    plates = plates_of[name]
    if not plates <= factor.plates:
        raise NotImplementedError(
            f"A site depends on the enumerated site {name!r} from outside its plate, so its "
            "entries cannot be summed out singly. Move that site into the plate."
        )
    for other in factor.variables:
        if not plates_of[other] <= plates:
            raise NotImplementedError(
                f"A site depends on the enumerated sites {name!r} and {other!r}, whose plates "
                "cross, so the sum has exponentially many terms. Make one of them continuous."
            )
    table = factor.table
    for plate in factor.plates - plates:
        if plate.weight != 1:
            raise NotImplementedError(
                f"The enumerated site {name!r} is outside the subsampled plate {plate.name!r} that "
                "depends on it, so a batch would give a biased density. Drop subsample_size."
            )
    if dims := sorted(plate.dim for plate in factor.plates - plates):
        table = table.sum(dims, keepdim=True, dtype=torch.float64)
    return Factor(table, factor.variables, plates)


def _added(factors: list[Factor], first: str) -> Factor:
    """The sum of factors in the same plates, with the variable `first` leading."""
    variables = tuple(dict.fromkeys([first, *(name for one in factors for name in one.variables)]))
    tables = []
    for table, own, _ in factors:
        absent = [name for name in variables if name not in own]
        places = [variables.index(name) for name in (*absent, *own)]
        tables.append(table[(None,) * len(absent)].movedim(list(range(len(places))), places))
    entries = math.prod(map(max, zip(*(table.shape for table in tables), strict=True)))
    if entries > _MOST_ENTRIES:
        raise NotImplementedError(
            f"Summing out {first!r} needs a table of {entries} entries over the sites "
            f"{list(variables)}, and the limit is {_MOST_ENTRIES}. Tie fewer of them together."
        )
    return Factor(reduce(torch.add, tables), variables, factors[0].plates)
