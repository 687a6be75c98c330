"""From an optimiser's positions to the sites' values, and from those to a `Posterior`."""

import contextlib
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import ConvergenceWarning, warn_and_note
from torch_stiefel.infer.density.symmetry.alignment import align
from torch_stiefel.infer.density.symmetry.undo import (
    InconsistentSymmetryError,
    find_alignment,
    undo_symmetries,
)
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre, warn_of_one_component
from torch_stiefel.infer.optim.objective import FILLER, Objective
from torch_stiefel.infer.options import kept_sites
from torch_stiefel.infer.results.draws import Draws, kinds_of
from torch_stiefel.infer.results.identity import identify
from torch_stiefel.infer.results.posterior import Posterior


class Output:
    """What a fit is to return.

    Attributes:
        wanted: The sites.
        row_entries: How many numbers of one draw are those of a subsampled plate's latent sites.
    """

    def __init__(self, objective: Objective, keep: Collection[str] | None, search: bool) -> None:
        """With `search`, the model's symmetries are looked for."""
        self._objective, self._search = objective, search
        self._kinds = kinds = dict(kinds_of(objective.density.space))
        self.wanted = kept_sites(keep, [name for name in kinds if name != FILLER])
        shapes = objective.rows.shapes() if objective.rows else {}
        # Other sites may be derived from the rows, but only from one batch of them.
        shapes = shapes if shapes.keys() & set(self.wanted) else {}
        kinds |= {name: (shape, kinds[name][1]) for name, shape in shapes.items()}
        self.row_entries = sum(shape.numel() for shape in shapes.values())

    def storage(self, length: int) -> Values:
        """Room for the draws (1, length, ...), which is refused if the memory is too small."""
        space = self._objective.density.space
        needed = [site.name for site in space.sites] if self._search else []
        return Draws(self._kinds, 1, length, self.wanted, space.device, needed).samples

    def conditionals(self) -> dict[str, Callable[[Values], Tensor]]:
        """A ready model's draws of some sites given the rest, unless a subclass has changed it."""
        objective = self._objective
        if not objective.evaluator.is_handwritten:
            return {}
        return objective.density.tuned._conditionals(*objective.args, **objective.kwargs)

    def values(
        self, centre: Centre, positions: Tensor, tables: Tensor | None, redraw: bool = False
    ) -> Values:
        """Every site, each (count, ...), at positions (count, size) and tables of the rows."""
        rows, flat = self._objective.rows, self._objective.evaluator.plain
        vectors = centre.flattened(positions)[0]
        if rows is None or tables is None:
            values = flat.mapped(vectors)
        else:
            values = flat.mapped(torch.cat([vectors, tables[:, : rows.batch_size].flatten(1)], 1))
        for name, conditional in self.conditionals().items() if redraw else ():
            values[name] = conditional(values)
        if flat.space.derived or flat.joint.unmapped:
            values = flat.joint.site_values(values)
        if rows is None or tables is None or not self.row_entries:
            return values
        found = rows.values(tables)
        if others := rows.shapes().keys() - found.keys():
            places = torch.arange(rows.size + -rows.size % rows.batch_size, device=tables.device)
            batches = []
            for indices in (places % rows.size).split(rows.batch_size):
                given = flat.mapped(torch.cat([vectors, tables[:, indices].flatten(1)], 1))
                batches.append(flat.joint.on_rows({rows.plate: indices}).site_values(given, others))
            found |= rows.joined(batches)
        return values | found

    def aligned(self, samples: Values) -> Values:
        """Draws with a ready model's symmetries undone, or those that the search finds."""
        density, rows = self._objective.density, self._objective.rows
        if not (rows and self.row_entries and self._search):
            return undo_symmetries(density, samples, find=self._search)
        batch = rows.first_batch(samples, 2)  # The model runs on no more.
        aligned = undo_symmetries(density, batch)
        if aligned is not batch:
            with contextlib.suppress(InconsistentSymmetryError):
                found = find_alignment(density, {name: x[0] for name, x in batch.items()})
                return aligned | align(
                    found.symmetry, {x.name: samples[x.name] for x in density.space.sites}
                )
        return samples

    def posterior(
        self, samples: Values, method: str, info: dict[str, Any], is_settled: bool
    ) -> Posterior:
        """The result, from draws (1, draws, ...) whose symmetries have been undone."""
        objective = self._objective
        for site in objective.space.sites:
            warn_of_one_component(site.name, site.frames)
        unsettled = () if is_settled else samples.keys()
        for note in objective.density.notes_on(samples, unsettled):
            warn_and_note(info, note, ConvergenceWarning)
        kept = {name: samples[name] for name in self.wanted}
        info = info | {"seed": objective.seed} | objective.evaluator.route.info
        info |= identify(objective.model, objective.args, objective.kwargs, kept)
        return Posterior(kept, method=method, dims=objective.density.tuned.dims, info=info)
