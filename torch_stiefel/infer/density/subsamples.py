"""Plates that take a subsample, and the latent sites inside them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pyro.poutine.util import site_is_subsample

from torch_stiefel.infer.density.sites import Nodes, Site


class Subsample(NamedTuple):
    """A plate of `size` entries, of which the model sees `batch_size` in a run."""

    size: int
    batch_size: int


def subsampled_plates(nodes: Nodes, are_allowed: bool) -> dict[str, Subsample]:
    """The plates that take fewer than all their entries."""
    plates = {}
    for name, node in nodes.items():
        if not site_is_subsample(node) or len(node["value"]) >= node["fn"].size:
            continue
        if not are_allowed:
            raise ValueError(
                f"The plate {name!r} takes a subsample, and HMC needs all the data. Drop "
                "subsample_size, or use infer.approximate."
            )
        if node["fn"].subsample_size is None:
            raise ValueError(
                f"The plate {name!r} is given its subsample, so a fit would see no other rows. "
                "Pass subsample_size instead, and index the data by what the plate yields."
            )
        plates[name] = Subsample(node["fn"].size, len(node["value"]))
    return plates


def plate_dims(node: Any, plates: Mapping[str, Subsample]) -> dict[str, int]:
    """Those of `plates` that a site is in, with their dimensions in its value."""
    frames = [x for x in node["cond_indep_stack"] if x.vectorized and x.name in plates]
    return {frame.name: frame.dim - len(node["fn"].event_shape) for frame in frames}


def at_full_size(site: Site, node: Any, plates: Mapping[str, Subsample]) -> Site:
    """The site with all the entries of its subsampled plates."""
    dims = plate_dims(node, plates)
    if not dims:
        return site
    if site.transform is None:
        raise ValueError(
            f"The site {site.name!r} is in a subsampled plate, and has an obs_mask or a support "
            "with bounds. Drop subsample_size, use poutine.mask to skip missing data, or scale a "
            "Beta to the bounds."
        )
    shape = list(site.shape)
    for name, dim in dims.items():
        shape[dim] = plates[name].size
    coordinates = torch.Size(site.transform.inverse_shape(torch.Size(shape)))
    return replace(site, shape=torch.Size(shape), coordinate_shape=coordinates, plates=dims)
