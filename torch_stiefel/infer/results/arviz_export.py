"""Draws as ArviZ's `InferenceData`, or as the `DataTree` that replaces it in ArviZ 1."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch_stiefel._utils.extras import require
from torch_stiefel._utils.warnings import warn
from torch_stiefel.infer.density.sites import OBSERVED
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.batches import over_draws
from torch_stiefel.infer.results.predictions import Observations, Observed

_STAT_NAMES = {"log_density": "lp", "acceptance": "acceptance_rate", "num_steps": "n_steps"}
_REPEATED = "_bis"  # ArviZ's own ending for a second dimension of one kind.
_REMEDY = "Fit with thin=k."


class Export:
    """ArviZ's groups, all of which but the observed data hold tensors (chains, draws, ...)."""

    def __init__(self, samples: Values, stats: Values, dims: Mapping[str, Sequence[str]]) -> None:
        self.samples, self.dims = samples, dict(dims)
        stats = {_STAT_NAMES.get(name, name): one for name, one in stats.items()}
        self.groups = {"posterior": samples, "sample_stats": stats}

    def mark_as_prior(self, observed: Collection[str]) -> None:
        """Take the samples for prior draws, of which the `observed` sites are predictive ones."""
        self.groups = {
            "prior": {name: x for name, x in self.samples.items() if name not in observed},
            "prior_predictive": {name: x for name, x in self.samples.items() if name in observed},
        }

    def add(self, observations: Observations) -> None:
        """Add the data, and for a posterior their log likelihood and replicates."""
        data = observations.data()
        values = {name: one.value for name, one in data.items() if one.value is not None}
        groups = {"observed_data": values}
        if "prior" in self.groups:
            self.mark_as_prior(data.keys() | self.groups["prior_predictive"].keys())
            groups["prior_predictive"] = self.groups["prior_predictive"]
        else:
            groups["log_likelihood"] = self._log_likelihood(observations, data)
            groups["posterior_predictive"] = self._replicates(observations, values)
        for group, sites in groups.items():
            self.groups[group] = {}
            for name, value in sites.items():
                _, mask, is_imputed = data.get(name, Observed(None))
                # A masked entry is no observation, so the others are laid out in one row.
                if mask is not None:
                    value = value[mask] if group == "observed_data" else value[:, :, mask]
                exported = name + OBSERVED * is_imputed
                self.dims[exported] = self.dims.get(name, ()) if mask is None else ()
                self.groups[group][exported] = value

    def to_arviz(self, coords: Mapping[str, Sequence[Any]]) -> Any:
        """The groups, with these labels along their dimensions."""
        arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
        is_tree = not arviz.__version__.startswith("0.")

        def allowed(name: str) -> str:
            return name.replace("/", "|") if is_tree else name  # A tree would read it as a path.

        groups = {group: sites for group, sites in self.groups.items() if sites}
        axes = {
            (group, name): self._axes(group, name) for group in groups for name in groups[group]
        }
        renamed = _apart(groups, {axis for names in axes.values() for axis in names})
        datasets = {}
        for group, sites in groups.items():
            arrays, indices = {}, {}
            for name, value in sites.items():
                names = list(map(allowed, axes[group, name]))
                arrays[allowed(renamed.get(name, name))] = names, value.detach().cpu().numpy()
                for axis, size in zip(axes[group, name], value.shape, strict=True):
                    labels = coords.get(axis, coords.get(axis.removesuffix(_REPEATED), ()))
                    indices[allowed(axis)] = list(labels) if len(labels) == size else range(size)
            datasets[group] = xarray.Dataset(
                arrays, indices, {"inference_library": "torch_stiefel"}
            )
        return xarray.DataTree.from_dict(datasets) if is_tree else arviz.InferenceData(**datasets)

    def _axes(self, group: str, name: str) -> list[str]:
        axes = [] if group == "observed_data" else ["chain", "draw"]
        own = () if group == "sample_stats" else self.dims.get(name, ())
        for place in range(self.groups[group][name].dim() - len(axes)):
            axis = own[place] if place < len(own) else f"{name}_dim_{place}"
            while axis in axes:  # As in a covariance matrix.
                axis += _REPEATED
            axes.append(axis)
        return axes

    def _log_likelihood(self, observations: Observations, data: Mapping[str, Observed]) -> Values:
        densities = over_draws(observations.likelihood(), self.samples, _REMEDY)
        for name, terms in densities.items():
            mask = data[name].mask
            if mask is not None and (terms.shape[2:] != mask.shape or terms[:, :, ~mask].any()):
                raise ValueError(
                    f"The observed entries of {name!r} change from draw to draw, so they have no "
                    "pointwise likelihood. Choose its distribution by torch.where, not by a mask."
                )
        return densities

    def _replicates(self, observations: Observations, data: Values) -> Values:
        count = next(iter(self.samples.values())).shape[:2].numel()
        size = count * sum(x.numel() * x.itemsize for x in data.values()) / 2**30
        reason = f"They would take {size:.1f} GiB, and the limit is 1. {_REMEDY}"
        if not data:
            return {}
        if size <= 1:
            try:
                return over_draws(observations.simulator(list(data)), self.samples, _REMEDY)
            except (NotImplementedError, MemoryError) as error:
                reason = str(error)
        warn(f"The predictive draws are left out. {reason}", UserWarning)
        return {}


def _apart(groups: Mapping[str, Values], axes: set[str]) -> dict[str, str]:
    """New names for the sites that are called like a dimension, which xarray would drop."""
    sites = {name for values in groups.values() for name in values}
    renamed = {}
    for name in sorted(sites & axes):
        renamed[name] = name + "_"
        while renamed[name] in sites | axes:
            renamed[name] += "_"
        warn(
            f"The site {name!r} has the name of a dimension, so ArviZ gets it as "
            f"{renamed[name]!r}.",
            UserWarning,
        )
    return renamed
