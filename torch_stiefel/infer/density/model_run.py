"""One run of a model at given latent values: a Pyro trace without its costs."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torch_stiefel._upstream.sites import (
    Enumerating,
    enumeration_id,
    enumeration_ids,
    is_deterministic,
)
from torch_stiefel.infer.density.bounds import bounded_log_prob
from torch_stiefel.infer.density.discrete import remedy
from torch_stiefel.infer.density.elimination import Factor, Plate, draw, eliminate
from torch_stiefel.infer.density.sites import (
    OBSERVED,
    UNOBSERVED,
    Site,
    point_in_support,
    without_gaps,
)
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import Values


class ChangingSitesError(RuntimeError):
    """The model's latent sites differ from one run to the next."""

    def __init__(self, name: str) -> None:
        super().__init__(
            f"The site {name!r} appears in some runs of the model and not in others. Inference "
            "needs the same latent sites every time: sample it always, and use it only where it "
            "applies."
        )


class ModelRun(Messenger):
    """Runs the model at once. Enumerated sites that are not `given` take all their values.

    `rows` has the indices of each subsampled plate.

    Attributes:
        values: The latent and deterministic sites.
        distributions: The distribution of each latent site.
        terms: Pyro's record of each site that has a density, with that log density.
        jacobians: The log-Jacobians of the `unmapped` sites, which are given as coordinates.
    """

    def __init__(
        self,
        model: Callable[[], object],
        space: Space,
        given: Values,
        unmapped: Mapping[str, Site],
        rows: Values,
        with_density: bool,
    ) -> None:
        super().__init__()
        self.space, self.unmapped, self.with_density = space, unmapped, with_density
        self.values: Values = {}
        self.distributions: dict[str, Any] = {}
        self.terms: list[tuple[Any, Tensor]] = []
        self.jacobians: list[Tensor] = []
        self.enumerated = [
            name
            for name, site in space.discrete.items()
            if site.is_enumerated and name not in given
        ]
        self._waiting, self._rows = dict(given), rows
        self.batch_dims = space.discrete[self.enumerated[0]].batch_dims if self.enumerated else 0
        with (
            self,
            Enumerating(-1 - self.batch_dims) if self.enumerated else contextlib.nullcontext(),
        ):
            model()
        for name in (*self._waiting, *space.discrete):
            if name not in self.values:
                raise ChangingSitesError(name)
        for name in space.imputed.keys() & space.derived.keys():
            self.values[name + UNOBSERVED] = self.values[name]

    def log_densities(self) -> list[Tensor]:
        """Tensors whose entries add up to the log density, with enumerated sites summed out."""
        if not self.enumerated:
            return [density for _, density in self.terms]
        return [factor.total() for factor in eliminate(*self.factors())[0]]

    def draw_enumerated(self) -> Values:
        """A draw of the enumerated sites given all the others."""
        return self.enumerated_at(draw(eliminate(*self.factors())[1]))

    def enumerated_at(self, indices: Values) -> Values:
        """The enumerated sites' values at these places in their supports."""
        values = {}
        for name, index in indices.items():
            fn = self.distributions[name]
            support = fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
            values[name] = support[index.flatten()].reshape(self.space.discrete[name].example.shape)
        return values

    def factors(self) -> tuple[list[Factor], dict[str, frozenset[Plate]]]:
        """Each site's terms as a table over the enumerated sites, and the plates of those."""
        names = {enumeration_id(node): node["name"] for node, _ in self.terms}
        factors = {node["name"]: self._factor(node, density, names) for node, density in self.terms}
        return list(factors.values()), {name: factors[name].plates for name in self.enumerated}

    def _factor(self, node: Any, density: Tensor, names: Mapping[int | None, str]) -> Factor:
        frames = [frame for frame in node["cond_indep_stack"] if frame.vectorized]
        plates = frozenset(Plate(x.name, x.dim, (x.full_size or x.size) / x.size) for x in frames)
        if (weight := math.prod(plate.weight for plate in plates)) != 1:
            density = density / weight  # A batch is weighted only after its sites are summed out.
        ids, own = enumeration_ids(node), enumeration_id(node)
        table = density[(None,) * (max(self.batch_dims, -min(ids, default=0)) - density.dim())]
        dims = [
            dim
            for dim in range(-table.dim(), -self.batch_dims)
            if table.shape[dim] > 1 or (own is not None and ids.get(dim) == own)
        ]
        if not ids.keys() >= set(dims):
            raise _broadcasting_error(self.enumerated)
        batch = list(table.shape[table.dim() - self.batch_dims :])
        table = table.reshape([table.shape[dim] for dim in dims] + batch)
        for frame in frames:
            batch[frame.dim] = max(batch[frame.dim], frame.size)
        table = table.expand([-1] * len(dims) + batch)
        in_plates = {plate.dim for plate in plates}
        if loose := [
            dim for dim in range(-self.batch_dims, 0) if dim not in in_plates and batch[dim] != 1
        ]:
            table = table.sum(loose, keepdim=True, dtype=torch.float64)
        return Factor(table, tuple(names[ids[dim]] for dim in dims), plates)

    def _pyro_sample(self, msg: Any) -> None:
        msg["stop"] = True  # Handlers around the call to `sample` have no part in this run.
        name, fn = msg["name"], msg["fn"]
        if name in self._rows:
            msg["value"] = self._rows[name].to(fn.device)
        if msg["is_observed"] or site_is_subsample(msg):
            return
        if name in self.unmapped and name in self._waiting:
            x = self._waiting.pop(name)
            msg["value"], jacobian = self.unmapped[name].mapped_into(fn.support, x)
            plates = [one for one in msg["cond_indep_stack"] if one.name in self._rows]
            weight = math.prod(one.full_size / one.size for one in plates)
            self.jacobians.append(weight * jacobian if plates else jacobian)
        elif name in self._waiting:
            msg["value"] = self._waiting.pop(name)
        elif name not in self.space.discrete:
            raise ChangingSitesError(name)
        elif name not in self.enumerated:  # A missing observation, which matters to no other site.
            example = self.space.discrete[name].example
            batch = example.shape[: example.dim() - len(fn.event_shape)]
            msg["value"] = example if self.with_density else fn.expand(batch).sample()
        self.values[name], self.distributions[name] = msg["value"], fn

    def _pyro_post_sample(self, msg: Any) -> None:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        if is_deterministic(msg):
            self.values[name] = value
            return
        is_left_out = name in self.space.discrete and not self.space.discrete[name].is_enumerated
        if not self.with_density or is_left_out or site_is_subsample(msg):
            return
        if name.endswith(OBSERVED) and (stem := name.removesuffix(OBSERVED)) in self.space.imputed:
            example = self.space.imputed[stem]
            filler = example if fn.support.is_discrete else point_in_support(fn, example)
            value = without_gaps(msg, filler)
        if name in self.space.bounded:
            density = bounded_log_prob(fn, value)
        else:
            density = fn.log_prob(value, *msg["args"], **msg["kwargs"])
        self.terms.append((msg, scale_and_mask(density, msg["scale"], msg["mask"])))


def check_discrete_sites(run_at: Callable[[Values], ModelRun], given: Values) -> None:
    """Refuse a model whose density would change if its discrete sites had single values."""
    run = run_at(given)
    fixed: Values = {}
    if run.enumerated:
        factors, plates_of = run.factors()
        steps = eliminate(factors, plates_of)[1]
        indices = draw([step._replace(table=torch.zeros_like(step.table)) for step in steps])
        fixed = run.enumerated_at(indices)
        tabled = [factor.at(indices).total() for factor in factors]
        run = run_at(given | fixed)
        if not _are_equal(tabled, run.log_densities()):
            raise _broadcasting_error(list(fixed))
    for name in run.space.discrete.keys() - fixed.keys():
        example = run.space.discrete[name].example
        for fill in (0, 1000 if example.is_floating_point() else 1):
            other = run_at(given | fixed | {name: torch.full_like(example, fill)})
            if not _are_equal(other.log_densities(), run.log_densities()):
                raise ValueError(
                    f"The missing values {name!r} are discrete, and other sites depend on them. "
                    + remedy(run.distributions[name])
                )


def _are_equal(first: list[Tensor], second: list[Tensor]) -> bool:
    for one, other in zip(first, second, strict=True):
        tolerance = 1e3 * torch.finfo(other.dtype).eps * other.abs().sum().nan_to_num(0, 0) + 1e-5
        one, other = one.sum(dtype=torch.float64), other.sum(dtype=torch.float64)
        if not (one == other or (one - other).abs() <= tolerance):
            return False
    return True


def _broadcasting_error(names: list[str]) -> Exception:
    return NotImplementedError(
        f"The model does not broadcast over the values of its enumerated sites {names}, which "
        "arrive along new dimensions on the left. Index from the right, as with "
        "pyro.ops.indexing.Vindex, and let no entry of a plate depend on another."
    )
