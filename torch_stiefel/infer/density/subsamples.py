"""Plates that take a subsample."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pyro.poutine.util import site_is_subsample

from torch_stiefel.infer.density.sites import Nodes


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


def subsampled_around(node: Any, plates: Mapping[str, Subsample]) -> str | None:
    """The name of one of `plates` that a site is in, if there is any."""
    return next((frame.name for frame in node["cond_indep_stack"] if frame.name in plates), None)
