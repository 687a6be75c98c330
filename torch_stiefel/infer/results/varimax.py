"""The sites of `Posterior.varimax`."""

from collections.abc import Mapping, Sequence

from torch_stiefel.geometry.simple_structure import matched_varimax
from torch_stiefel.infer.density.tuned import Values

Dims = Mapping[str, Sequence[str]]


def in_varimax_axes(
    samples: Values,
    dims: Dims,
    site: str,
    others: Sequence[str],
    scales: str | None,
    normalize: bool,
) -> tuple[Values, Dims]:
    """The report's draws, and the names of their dimensions."""
    beside = [*others, *([] if scales is None else [scales])]
    if unknown := [name for name in (site, *beside) if name not in samples]:
        raise KeyError(f"No site is called {unknown[0]!r}; there are {list(samples)}.")
    loadings = samples[site]
    if loadings.dim() != 4:
        raise ValueError(
            f"{site!r} must be a matrix (variables, factors), but has shape "
            f"{tuple(loadings.shape[2:])}."
        )
    factors = loadings.shape[-1]
    for name in beside:
        shape = samples[name].shape[2:]
        if (shape if name == scales else shape[-1:]) != (factors,):
            raise ValueError(
                f"{name!r} must have one entry for each of the {factors} factors, along its last "
                f"dimension, but has shape {tuple(shape)}."
            )
    loadings = loadings if scales is None else loadings * samples[scales].unsqueeze(-2)
    turns = matched_varimax(loadings, normalize)
    loadings = loadings @ turns
    report = {
        "loadings": loadings,
        "factor_variances": loadings.square().sum(-2),
        "rotation": turns,
    }
    if taken := report.keys() & set(others):
        raise ValueError(f"The report has a site {min(taken)!r} of its own. Rename yours.")
    for name in others:
        rows = samples[name].reshape(*turns.shape[:2], -1, factors)
        report[name] = (rows @ turns.to(rows.dtype)).view(samples[name].shape)
    sources = {"loadings": site} | {name: name for name in others}
    named = {name: (*dims[old][:-1], "factor") for name, old in sources.items() if old in dims}
    return report, named | {"factor_variances": ("factor",)}
