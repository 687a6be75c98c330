"""Which discrete latent sites a model has, and how each is kept out of the position."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_stiefel.infer.density.sites import Nodes


class DiscreteSite(NamedTuple):
    """One that is summed out, or else a missing observation on which nothing depends."""

    example: Tensor
    is_enumerated: bool
    batch_dims: int  # The most that any site has. Enumerated values run along those further left.


def discrete_sites(nodes: Nodes, imputed: Mapping[str, Tensor]) -> dict[str, DiscreteSite]:
    """The discrete latent sites. Any that can be neither summed out nor left out is refused."""
    batch_dims = max(
        (
            max([node["log_prob"].dim(), *(-dim for dim in _plate_dims(node))])
            for node in nodes.values()
        ),
        default=0,
    )
    sites = {}
    for name, node in nodes.items():
        if node["is_observed"] or not node["fn"].support.is_discrete:
            continue
        infer = node["infer"]
        is_marked = infer.get("enumerate") == "parallel" and infer.get("num_samples") is None
        sites[name] = DiscreteSite(
            imputed.get(name, node["value"]),
            is_marked and node["fn"].has_enumerate_support,
            batch_dims,
        )
        if sites[name].is_enumerated:
            _check_plates(node)
        elif name not in imputed:
            raise ValueError(f"The latent site {name!r} is discrete. {remedy(node['fn'])}")
    return sites


def remedy(fn: Any) -> str:
    """What to do about a discrete site with this distribution."""
    if not fn.has_enumerate_support:
        return (
            "Pyro cannot list its values, so observe it, or use a Categorical over enough of them."
        )
    return (
        'To have it summed out, give it infer={"enumerate": "parallel"}, or put '
        "@pyro.infer.config_enumerate on the model."
    )


def _plate_dims(node: Any) -> list[int]:
    return [frame.dim for frame in node["cond_indep_stack"] if frame.vectorized]


def _check_plates(node: Any) -> None:
    shape = node["log_prob"].shape
    if any(shape[dim] > 1 and dim not in _plate_dims(node) for dim in range(-len(shape), 0)):
        raise ValueError(
            f"The enumerated site {node['name']!r} has the batch shape {tuple(shape)}. Put it in a "
            "pyro.plate for each of those dimensions, so that its entries can be summed out singly."
        )
