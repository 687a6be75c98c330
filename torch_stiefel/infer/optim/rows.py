"""The latent sites of a plate of data, as one table with a row for each of the plate's entries."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import AffineTransform, identity_transform

from torch_stiefel.infer.density.sites import Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values

TABLE = "<rows>"  # The name of the site that stands for the table.
_FEWEST_ROWS = 100
_ROUNDING = 1e-5


class RowSites:
    """The sites in one plate. A row of the table holds all their coordinates for one entry.

    Attributes:
        plate: Its name.
        sites: Those sites, in the shapes of one batch. The model's run maps them to their supports,
            so that their Jacobians get the batch's weight.
        size: The number of rows.
        batch_size: The number that the model sees in a run.
        width: The coordinates in a row.
    """

    def __init__(self, space: Space, plate: str) -> None:
        self.plate, self.dtype, self.device = plate, space.dtype, space.device
        self._given = [site for site in space.sites if plate in dict(site.plates)]
        self._axes = {site.name: dict(site.plates)[plate] for site in self._given}
        self.sites = [
            site if _is_real(site) else replace(site, transform=None, frames=None)
            for site in self._given
        ]
        self.batch_size = self.sites[0].shape[self._axes[self.sites[0].name]]
        self.size = space.subsampled[plate].size if plate in space.subsampled else self.batch_size
        sizes = [site.coordinate_shape.numel() for site in self.sites]
        self._widths = [size // self.batch_size for size in sizes]
        self.width = sum(self._widths)
        places = torch.arange(sum(sizes), device=space.device).split(sizes)
        numbered = {
            site.name: x.view(1, *site.coordinate_shape)
            for site, x in zip(self.sites, places, strict=True)
        }
        self._to_rows = self.table(numbered).flatten()
        self._to_sites = self._to_rows.argsort()
        self._is_in_order = list(self._axes.values()) == [0]

    @classmethod
    def subsampled(cls, space: Space) -> "RowSites | None":
        """Those in a subsampled plate, if there are any."""
        plates = [x for x in space.subsampled if any(x in dict(s.plates) for s in space.sites)]
        if len(plates) > 1:
            raise ValueError(
                f"The subsampled plates {plates} all hold latent sites, and only one of them may. "
                "Drop subsample_size from the others."
            )
        return cls(space, plates[0]) if plates else None

    @classmethod
    def of_vectors(cls, space: Space) -> "RowSites | None":
        """Those of the longest plate with a real vector for each entry, as in a factor model."""
        lengths = {x: site.shape[axis] for site in space.sites for x, axis in site.plates}
        if not lengths or max(lengths.values()) < _FEWEST_ROWS or space.subsampled:
            return None
        rows = cls(space, max(lengths, key=lengths.__getitem__))
        is_suited = rows.width > 1 and all(map(_is_real, rows.sites))
        return rows if is_suited and len(rows.sites) < len(space.sites) else None

    def are_independent(self, target: Target, position: Tensor) -> bool:
        """Whether moving every other row leaves the gradients of the rest as they were."""
        space = target.space
        names = [site.name for site in space.sites]

        def tabled(vectors: Tensor) -> Tensor:
            return self.table(dict(zip(names, space.split(vectors), strict=True)))

        places = tabled(torch.arange(space.size).to(position)[None])[0].long()
        moved = position.clone()
        moved[0, places[::2]] += 0.1
        before, after = tabled(target.gradient(torch.cat([position, moved])))[:, 1::2]
        return bool(after.isclose(before, _ROUNDING, 0).double().mean() > 0.99)

    def others(self, space: Space) -> Space:
        """The sites outside the plate."""
        return space.with_sites([site for site in space.sites if site.name not in self._axes])

    def beside(self, space: Space, count: int) -> Space:
        """Those other sites, followed by a table of `count` rows."""
        shape = torch.Size([count, self.width])
        # It is never mapped. Having a map of any kind keeps steps short where those sites' bend.
        is_real = all(map(_is_real, self.sites))
        transform = identity_transform if is_real else AffineTransform(0.0, 1.0)
        table = Site(TABLE, shape, shape, self.dtype, transform, None)
        return space.with_sites([*space.sites, table])

    def shapes(self) -> dict[str, torch.Size]:
        """The shapes of the sites' values, with all the rows."""
        return {site.name: self._resized(site, site.shape, self.size) for site in self.sites}

    def table(self, coordinates: Values) -> Tensor:
        """Shape (count, rows, width), from each site's coordinates (count, ...)."""
        parts = [coordinates[name].movedim(axis + 1, 1) for name, axis in self._axes.items()]
        return torch.cat([part.unsqueeze(-1).flatten(2) for part in parts], -1)

    def coordinates(self, table: Tensor) -> Values:
        """The inverse of `table`, for any number of rows."""
        found = {}
        for site, part in zip(self.sites, table.split(self._widths, -1), strict=True):
            axis, shape = self._axes[site.name], site.coordinate_shape
            part = part.reshape(*table.shape[:2], *shape[:axis], *shape[axis + 1 :])
            found[site.name] = part.movedim(1, axis + 1).to(site.dtype)
        return found

    def values(self, table: Tensor) -> Values:
        """The values of the sites whose supports are known without a run of the model."""
        coordinates = self.coordinates(table)
        return {s.name: s.transform(coordinates[s.name]) for s in self._given if s.transform}

    def joined(self, batches: list[Values]) -> Values:
        """The sites' values (count, ...) for all the rows, from those of consecutive batches."""
        return {
            name: torch.cat([one[name] for one in batches], axis + 1).narrow(axis + 1, 0, self.size)
            for name, axis in self._axes.items()
            if name in batches[0]
        }

    def first_batch(self, values: Mapping[str, Tensor], lead: int) -> Values:
        """Values of any sites, with `lead` leading dimensions, cut to the plate's first entries."""
        return {
            name: x.narrow(lead + self._axes[name], 0, self.batch_size) if name in self._axes else x
            for name, x in values.items()
        }

    def started(self, batch: Values, init: Mapping[str, Tensor]) -> Tensor:
        """Tables (count, size, width) that repeat the coordinates of a batch, but for `init`."""
        table = self.table(batch)
        table = table[:, torch.arange(self.size, device=self.device) % self.batch_size]
        coordinates = self.coordinates(table)
        for site in self._given:
            if site.name in init and self.size > self.batch_size:
                given = self._coordinates_of(site, init[site.name], len(table))
                coordinates[site.name] = given.expand_as(coordinates[site.name])
        return self.table(coordinates).to(self.dtype)

    def by_site(self, vectors: Tensor) -> Tensor:
        """Vectors that end in one batch of the table, with that part laid out site by site."""
        return self._reordered(vectors, self._to_sites)

    def by_row(self, vectors: Tensor) -> Tensor:
        """The inverse of `by_site`."""
        return self._reordered(vectors, self._to_rows)

    def _reordered(self, vectors: Tensor, order: Tensor) -> Tensor:
        if self._is_in_order:
            return vectors
        others, table = vectors.tensor_split([vectors.shape[1] - len(order)], 1)
        return torch.cat([others, table.index_select(1, order)], 1)

    def _coordinates_of(self, site: Site, value: Tensor, count: int) -> Tensor:
        value = torch.as_tensor(value, dtype=site.dtype, device=self.device).detach()
        shape = tuple(self.shapes()[site.name])
        if value.shape not in (shape, (count, *shape)):
            raise ValueError(
                f"init[{site.name!r}] must have all the plate's rows, in shape {shape}, but has "
                f"{tuple(value.shape)}."
            )
        if site.transform is None:
            raise ValueError(
                f"The site {site.name!r} is in a subsampled plate and has tensors for bounds, so "
                "it cannot be given a start. Leave it out of init."
            )
        coordinates = site.transform.inv(value)
        if not coordinates.isfinite().all():
            raise ValueError(f"init[{site.name!r}] is outside the site's support.")
        return coordinates

    def _resized(self, site: Site, shape: torch.Size, count: int) -> torch.Size:
        axis = self._axes[site.name]
        return torch.Size([*shape[:axis], count, *shape[axis + 1 :]])


def _is_real(site: Site) -> bool:
    return site.transform == identity_transform
