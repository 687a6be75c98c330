"""The result of every fit."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_level
from torch_stiefel._utils.modes import isolated
from torch_stiefel.infer.density.tuned import TunedModel
from torch_stiefel.infer.results.archive import PathLike, read_archive, tensors_under, write_archive
from torch_stiefel.infer.results.arviz_export import Export
from torch_stiefel.infer.results.batches import over_draws
from torch_stiefel.infer.results.identity import Identified, check_same_problem, has_new_inputs
from torch_stiefel.infer.results.predictions import Observations, PyroObservations, evaluating
from torch_stiefel.infer.results.subspace import Subspace, subspace_of
from torch_stiefel.infer.results.summary import Summary, summarise
from torch_stiefel.infer.results.varimax import in_varimax_axes

_NOT_CHAINS = {
    "vi": (
        "Draws from a variational approximation: means may be biased, and uncorrected intervals "
        "too narrow."
    ),
    "map": "The posterior mode: a point estimate, with no uncertainty.",
    "prior": "Independent draws from the prior.",
}


class Posterior:
    """Draws from a posterior, with what is known about how they were made.

    Attributes:
        samples: For each site, a tensor of shape (chains, draws, ...). A variational fit has one
            chain, and a mode is one chain of one draw.
        method: "hmc", "vi", "map", "prior", or the name of a model's own Markov chain sampler.
        stats: Per-draw sampler statistics of shape (chains, draws), such as "diverging".
        dims: For some sites, the names of their dimensions after chain and draw.
        info: Settings and findings of the run, as plain numbers, strings, lists and dicts.
    """

    def __init__(
        self,
        samples: Mapping[str, Tensor],
        *,
        method: str = "hmc",
        stats: Mapping[str, Tensor] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        self.samples = dict(samples)
        self.method = method
        self.stats = dict(stats or {})
        self.dims = {name: tuple(axes) for name, axes in (dims or {}).items() if name in samples}
        self.info = dict(info or {})
        shapes = {name: tuple(one.shape) for name, one in (self.stats | self.samples).items()}
        leading = {shape[:2] for shape in shapes.values()}
        if not self.samples or len(leading) != 1 or len(leading.pop()) != 2:
            raise ValueError(
                "A posterior needs at least one site, and all sites and statistics must start with "
                f"the same (chains, draws), but the shapes are {shapes}."
            )

    @property
    def num_chains(self) -> int:
        """The number of chains."""
        return next(iter(self.samples.values())).shape[0]

    @property
    def num_samples(self) -> int:
        """The number of draws in each chain."""
        return next(iter(self.samples.values())).shape[1]

    @property
    def num_divergences(self) -> int:
        """How many transitions after warm-up diverged, over all chains."""
        thinned_away = self.info.get("unkept_divergences", 0)
        return int(self.stats["diverging"].sum()) + thinned_away if "diverging" in self.stats else 0

    def pooled(self) -> dict[str, Tensor]:
        """The draws with the chains joined, shape (chains × draws, ...).

        They include the deterministic sites, on which Pyro's `Predictive` would condition. For
        predictions, use `predict`.
        """
        return {name: draws.flatten(0, 1) for name, draws in self.samples.items()}

    def labels(self, dimension: str) -> list[Any] | None:
        """The labels that the data or `coords` gave one of the dimensions in `dims`."""
        return self.info.get("coords", {}).get(dimension)

    def summary(self, *sites: str, level: float = 0.9, max_rows: int = 12) -> Summary:
        """Mean, standard deviation, a central interval, effective sample size and R-hat.

        Args:
            sites: The sites to show; by default all.
            level: The probability of the interval.
            max_rows: A site with more entries than this gets one row, with its worst diagnostics.

        Returns:
            A table to print, which is also a mapping from row label to column to number, and has
            `to_dataframe()`.
        """
        check_level(level)
        if unknown := [name for name in sites if name not in self.samples]:
            raise KeyError(f"No site is called {unknown[0]!r}; there are {list(self.samples)}.")
        chosen = {name: self.samples[name] for name in sites or self.samples}
        note = f"{self.num_chains} chains of {self.num_samples} draws"
        if "diverging" in self.stats:
            note += f", {self.num_divergences} divergences"
        notes = [_NOT_CHAINS.get(self.method, note + "."), *self.info.get("notes", ())]
        labels = {name: [self.labels(axis) for axis in axes] for name, axes in self.dims.items()}
        return summarise(chosen, labels, self.method, level, max_rows, notes)

    @isolated
    def predict(
        self,
        model: Callable[..., object],
        *args: Any,
        seed: int | None = None,
        keep: Collection[str] | None = None,
        redraw: Collection[str] | None = None,
        model_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> dict[str, Tensor]:
        """Run the model at each draw of its latent sites, on the fitted inputs or on new ones.

        Observed sites are drawn afresh, whether or not their data are passed, and the model goes
        on from the new values. Deterministic sites are recomputed. Masks and `poutine.scale` do not
        affect the draws, and subsampled plates take all their rows.

        Args:
            model: The fitted model, or one that shares its latent sites. Its other sites are drawn.
            args: Its positional arguments.
            seed: The same seed gives the same draws. By default one comes from torch's generator.
            keep: The sites to return; by default all that are drawn or recomputed.
            redraw: Latent sites to draw from their priors, such as the effects of new rows. By
                default the enumerated sites in a plate or in `pyro.markov`.
            model_kwargs: The model's keyword arguments, if they are called like these options.
            kwargs: Its other keyword arguments.

        Returns:
            For each observed or deterministic site, a tensor (chains, draws, ...).
        """
        kwargs |= model_kwargs or {}
        with evaluating(seed):
            observations = self._observations(model, args, kwargs, redraw)
            remedy = "Pass fewer rows at a time, or keep=[...] to return only some sites."
            return over_draws(observations.simulator(keep), self.samples, remedy)

    @isolated
    def log_likelihood(
        self,
        model: Callable[..., object],
        *args: Any,
        seed: int = 0,
        redraw: Collection[str] | None = None,
        model_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> dict[str, Tensor]:
        """The log density of each observation at each draw, for fitted or held-out data.

        Terms are multiplied by `poutine.scale`, as in the fit, and masked entries give 0.
        Enumerated sites in a plate or in `pyro.markov` are summed out. Where observations share
        one, each term is the density given all the other observations, which is what LOO needs;
        such terms do not add up to the joint density.

        Args:
            model: The fitted model, or one that shares its latent sites.
            args: Its positional arguments, with the data.
            seed: For the draws of `redraw`, and of the gaps in held-out data with an `obs_mask`.
            redraw: Latent sites to draw from their priors, such as the effects of held-out rows.
            model_kwargs: The model's keyword arguments, if they are called like these options.
            kwargs: Its other keyword arguments.

        Returns:
            For each observed site, a tensor (chains, draws, *batch shape).
        """
        kwargs |= model_kwargs or {}
        with evaluating(seed):
            observations = self._observations(model, args, kwargs, redraw)
        if isinstance(observations, PyroObservations):
            observations.check_data()
        with evaluating(seed):
            return over_draws(observations.likelihood(), self.samples, "Pass fewer rows at a time.")

    @isolated
    def to_arviz(
        self, model: Callable[..., object] | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        """The draws and sampler statistics for ArviZ, with named and labelled dimensions.

        Args:
            model: Pass the fitted model to add the observed data, their pointwise log likelihood
                and up to 1 GiB of predictive draws, which `loo`, `loo_pit` and `plot_ppc` need.
            args: The model's arguments, such as the data.
            kwargs: Its keyword arguments. For a ready model, those of `fit` that describe the data.

        Returns:
            An `arviz.InferenceData`, or with ArviZ 1 an `xarray.DataTree`, in which a "/" in a
            site's name becomes "|". Draws from `sample_prior` go to the groups for the prior.

        Raises:
            ValueError: If the model or its data are not those that were fitted.
        """
        own = model.dims if isinstance(model, TunedModel) else {}
        dims = {name: axes for name, axes in own.items() if name not in self.samples}
        dims |= self.info.get("observed_dims", {}) | self.dims
        export = Export(self.samples, self.stats, dims)
        if self.method == "prior":
            export.mark_as_prior(self.info["sites"]["observed"])
        elif isinstance(model, Identified):
            args, kwargs = model._fitted_arguments(self, *args, **kwargs), {}
        elif model is not None:
            check_same_problem(model, args, kwargs, self.samples, self.info)
        if model is not None:
            with evaluating(self.info.get("seed") or 0):
                export.add(self._observations(model, args, kwargs, None, is_fitted=True))
        return export.to_arviz(self.info.get("coords") or {})

    def _observations(
        self,
        model: Callable[..., object],
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        redraw: Collection[str] | None,
        is_fitted: bool = False,
    ) -> Observations:
        if not callable(model):
            raise TypeError(f"Pass the model first, and then its arguments, not {type(model)}.")
        if isinstance(model, Identified) and self.method != "prior":
            if redraw:
                raise TypeError("A ready model takes no redraw.")
            return model._observations(self, *args, **kwargs)
        is_new = not is_fitted and has_new_inputs(args, kwargs, self.info)
        bound = partial(model, *args, **kwargs)
        return PyroObservations(bound, self.samples, self.info, redraw, is_new)

    @isolated
    def subspace(
        self, site: str = "frame", level: float = 0.9, *, columns: Sequence[int] | None = None
    ) -> Subspace:
        """The span of a site's columns: its mean, a credible angle about that, R-hat and ESS.

        It is the same with and without `align=True`.

        Args:
            site: A frame or any matrix (..., n, p) with p < n independent columns, or a vector.
            level: The probability within the angle.
            columns: Take only these, such as the first two of a square frame.

        Returns:
            An object with `mean` (..., n, p), the top eigenvectors of the mean projector, and of
            shape (...): `angle` in radians, and the projector's `rhat` and `ess`.
        """
        check_level(level)
        if site not in self.samples:
            raise KeyError(f"No site is called {site!r}; there are {list(self.samples)}.")
        return subspace_of(site, self.samples[site], columns, level, self.method not in _NOT_CHAINS)

    @isolated
    def varimax(
        self, site: str = "frame", *others: str, scales: str | None = None, normalize: bool = False
    ) -> "Posterior":
        """A matrix of loadings in varimax axes, whose columns correspond from draw to draw.

        Each draw gets its own rotation, so intervals include the uncertainty of the axes. The
        draws need not be aligned first.

        Args:
            site: The loadings, or a frame, of shape (variables, factors).
            others: Sites of shape (..., factors) that turn with it, such as the rows' scores.
            scales: A site of shape (factors,) by which to multiply the columns first: standard
                deviations or singular values, not variances.
            normalize: As in `geometry.varimax`.

        Returns:
            A report with the sites `loadings`, `factor_variances` (their columns' sums of squares),
            `rotation` (factors, factors) and the `others`.
        """
        samples, dims = in_varimax_axes(self.samples, self.dims, site, others, scales, normalize)
        return Posterior(samples, method=self.method, stats=self.stats, dims=dims, info=self.info)

    def save(self, path: PathLike) -> None:
        """Write everything to one file, with no pickle. A failure leaves any old file whole."""
        tensors = {f"samples/{name}": draws for name, draws in self.samples.items()}
        tensors |= {f"stats/{name}": values for name, values in self.stats.items()}
        fields = {"method": self.method, "dims": self.dims, "info": self.info}
        write_archive(path, "posterior", fields, tensors)

    @classmethod
    def load(cls, path: PathLike, *, device: torch.device | str = "cpu") -> "Posterior":
        """Read what `save` wrote in this or any earlier release.

        Raises:
            ValueError: If the file is damaged, is not a saved posterior, or has a newer format.
        """
        fields, tensors = read_archive(path, "posterior", ["method", "dims", "info"])
        return cls(
            tensors_under("samples", tensors, device),
            method=fields["method"],
            stats=tensors_under("stats", tensors, device),
            dims=fields["dims"],
            info=fields["info"],
        )

    def __repr__(self) -> str:
        sites = ", ".join(f"{name}: {tuple(one.shape[2:])}" for name, one in self.samples.items())
        return f"Posterior({self.method}, {self.num_chains} × {self.num_samples} draws; {sites})"
