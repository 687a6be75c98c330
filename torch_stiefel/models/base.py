"""What the ready models share: one `fit` in front of three engines."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_choice, check_options
from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.symmetry.alignment import align
from torch_stiefel.infer.density.symmetry.group import Symmetry
from torch_stiefel.infer.density.tuned import TunedModel, Values
from torch_stiefel.infer.optim.minibatches import Minibatches
from torch_stiefel.infer.options import checked, kept_sites, option_names
from torch_stiefel.infer.results.identity import Identified, fingerprint, same_fingerprint
from torch_stiefel.infer.results.labels import Labels
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import Observations, PyroObservations
from torch_stiefel.models.old_releases import RunHook, former_plan
from torch_stiefel.models.plan import ENGINES, Plan
from torch_stiefel.models.prior_conflict import (
    Influence,
    WatchedPrior,
    first_order_influences,
    warn_of_conflicts,
)

# Passed over where they have no meaning, so that one set of options serves every method.
_SAMPLER_OPTIONS = (
    *("num_warmup", "num_samples", "num_chains", "thin"),
    *("anchor", "compile", "target_acceptance", "align"),
)


class ReadyModel(TunedModel, Identified, RunHook):
    """A Pyro model with one more method, `fit`.

    Subclass it and write `__call__(self, data)`. A subclass may also override the hooks `_parse`,
    `_defaults`, `_start`, `_minibatches`, `_align`, `_finish`, `_settings` and `_data_parts`.
    """

    _methods: tuple[str, ...] = tuple(ENGINES)
    _general_methods: tuple[str, ...] = tuple(ENGINES)  # Those that can follow any Pyro code.
    _internal_sites: tuple[str, ...] = ()  # Returned only if `keep` names them.

    @isolated
    def fit(self, data: Any, *, method: str = "hmc", **options: Any) -> Posterior:
        """Fit the model to data.

        Args:
            data: The observations, in any form that the model's own description lists.
            method: "hmc" for draws from the posterior, "vi" for draws from a Gaussian
                approximation on the manifold, or "map" for the mode.
            options: Those of `infer.sample`, `infer.approximate` or `infer.optimize`. "vi" and
                "map" pass over the options that only tune chains, and add `batch_size` for the
                models that can sample their data.

        Returns:
            A `Posterior` with aligned draws of shape (chains, draws, ...). "vi" gives one chain,
            and "map" one chain of one draw.
        """
        check_choice("method", method, self._methods)
        naming = options.pop("dims", None), options.pop("coords", None)
        if method in self._general_methods:
            options = _options_for(method, options)
        # Even without a seed the start is repeatable: ranks and resumed runs must share it.
        with seeded(options.get("seed") or 0):
            data = self._parse(data)
            labels = Labels(*naming, partial(self, data))
            plan = former_plan(self, data, method, options)
            plan = plan or self._chosen_plan(data, method, options)
        posterior = plan.run(method)
        posterior.info |= self._identity(data)
        warn_of_conflicts(posterior, self._prior_influences(posterior, data))
        samples, keep = posterior.samples, options.get("keep")
        shown = [name for name in samples if name not in self._internal_sites or self._is_changed]
        names = shown if keep is None else kept_sites(keep, samples)
        posterior.samples = {name: samples[name] for name in names}
        dims = {**self.dims, **posterior.dims}
        posterior.dims = {name: axes for name, axes in dims.items() if name in names}
        return labels.attach(self._finish(posterior, data))

    def _parse(self, data: Any) -> Any:
        """Check the user's data, and give what the model and the other hooks are passed.

        Parsed data pass through unchanged. A model may add the keywords by which its `fit`
        describes the data.
        """
        return data

    def _defaults(self, data: Any, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
        """Options for the engine, such as `anchor`. The user's own, `options`, override them."""
        return {}

    def _start(self, data: Any, method: str, options: Mapping[str, Any]) -> Values:
        """Starting values of latent sites. The user's `init` overrides them site by site."""
        return {}

    def _minibatches(self, data: Any, method: str, batch_size: int | None) -> Minibatches | None:
        """Batches for "vi" or "map", passed as `self(data, batch=...)`; None for all the data."""
        if batch_size is not None:
            raise ValueError(f"{type(self).__name__} uses all its data at once. Drop batch_size.")
        return None

    def _chosen_plan(self, data: Any, method: str, options: Mapping[str, Any]) -> Plan:
        if not self._is_changed:
            return self._plan(data, method, options)
        if method not in self._general_methods:
            raise ValueError(f'method={method!r} cannot follow a changed model. Use "hmc".')
        return self._plain_plan(data, method, options)

    def _with_defaults_and_start(
        self, data: Any, method: str, options: Mapping[str, Any]
    ) -> dict[str, Any]:
        filled = {**self._defaults(data, method, options), **options}
        return filled | {"init": self._start(data, method, filled) | dict(filled.get("init") or {})}

    def _plain_plan(self, data: Any, method: str, options: Mapping[str, Any]) -> Plan:
        """Run the Pyro code as it stands, with the three hooks above."""
        options = self._with_defaults_and_start(data, method, options)
        if method in ("vi", "map"):
            size = checked(batch_size=options.pop("batch_size", None))["batch_size"]
            if (batches := self._minibatches(data, method, size)) is not None:
                options["model_kwargs"] = {**(options.get("model_kwargs") or {}), "batch": batches}
        return Plan(self, (data,), options)

    def _plan(self, data: Any, method: str, options: Mapping[str, Any]) -> Plan:
        """A better plan, which may rely on the Pyro code: other coordinates, or another sampler.

        It is not asked of a subclass that replaces that code.
        """
        return self._plain_plan(data, method, options)

    def _aligned(self, data: Any, samples: Values) -> Values:
        """Draws aligned as the general engines leave them, for a plan that makes its own."""
        return self._align(align(self._symmetry(data) or Symmetry(), samples))

    def _finish(self, posterior: Posterior, data: Any) -> Posterior:
        """A last look at the aligned result, to add labels or notes."""
        return posterior

    def _watched_priors(self, data: Any) -> dict[str, WatchedPrior]:
        """The priors of small sites that might overrule the data."""
        return {}

    def _prior_influences(self, posterior: Posterior, data: Any) -> Iterator[Influence]:
        """How far the priors have moved the estimates, if a model can say more than that."""
        return first_order_influences(posterior, self._watched_priors(data))

    def _settings(self) -> dict[str, Any]:
        """The arguments that give the draws their meaning, as numbers, strings and booleans."""
        return {}

    def _data_parts(self, data: Any) -> dict[str, Tensor]:
        """Tensors that determine parsed data, under names that a user would know."""
        return {}

    def _identity(self, data: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        parts = self._data_parts(self._parse(data))
        return {
            "model": {"class": self._kind(), **self._settings()},
            "data": {name: fingerprint(part) for name, part in parts.items()},
        }

    def _kind(self) -> str:
        """The name of our own class, which a user's subclass shares."""
        ours = (one for one in type(self).__mro__ if one.__module__.startswith("torch_stiefel."))
        return next(ours).__name__

    def _check_fitted(self, posterior: Posterior, data: Any = None) -> None:
        """Refuse a posterior of another model, or of other data than the parsed `data`.

        One from version 0.1 does not say what it was fitted to, so models check its sites too.
        """
        if not isinstance(posterior, Posterior):
            raise TypeError(f"Pass the Posterior from fit, not a {type(posterior).__name__}.")
        fitted = posterior.info.get("model", {})
        for name, value in {"class": self._kind(), **self._settings()}.items():
            if fitted.get(name, value) != value:
                raise ValueError(
                    f"The posterior was fitted with {name} {fitted[name]!r}, but this model has "
                    f"{value!r}. Use the model that was fitted."
                )
        if data is None or "data" not in posterior.info:
            return
        before, now = posterior.info["data"], self._identity(data)["data"]
        for name in before | now:
            if name not in before or name not in now:
                how = "with" if name in before else "without"
                raise ValueError(
                    f"The posterior was fitted {how} {name}. Pass the data as they went to fit."
                )
            if not same_fingerprint(before[name], now[name]):
                raise ValueError(
                    f"The posterior was fitted to other {name}. Pass those that went to fit, in "
                    "the same order."
                )

    def _fitted_arguments(self, posterior: Posterior, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        data = self._parse(*args, **kwargs)
        self._check_fitted(posterior, data)
        return (data,)

    def _observations(self, posterior: Posterior, *args: Any, **kwargs: Any) -> Observations:
        self._check_fitted(posterior)
        if not self._is_changed and (own := self._direct_observations(posterior, *args, **kwargs)):
            return own
        data = self._parse(*args, **kwargs)
        info = posterior.info | {"model": self._kind()}
        completed = partial(self._with_latent_sites, data)
        return PyroObservations(
            self._pointwise(data), posterior.samples, info, None, False, completed
        )

    def _pointwise(self, *args: Any, **kwargs: Any) -> Callable[[], object]:
        return partial(self, self._parse(*args, **kwargs))

    def _direct_observations(
        self, posterior: Posterior, *args: Any, **kwargs: Any
    ) -> Observations | None:
        """The likelihood without the Pyro code, whose priors may depend on the fitted data."""
        return None

    def _with_rank(self, rank: int) -> Self:
        """The same model at another rank."""
        other = copy.copy(self)
        vars(other)["rank"] = rank
        return other

    def _held_out_splits(
        self, data: Any, num_folds: int, generator: torch.Generator
    ) -> Iterator[tuple[Any, Callable[[Self, Posterior], Tensor]]]:
        """Training data, each with a function that gives the log densities of what it lacks."""
        raise TypeError(f"{type(self).__name__} has no rank. Pass a PCA or a network model.")


def _options_for(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the method's engine takes; a misspelt one is refused before any work."""
    known = option_names(ENGINES[method]) + ([] if method == "hmc" else ["batch_size"])
    check_options(method, (name for name in options if name not in _SAMPLER_OPTIONS), known)
    return {name: value for name, value in options.items() if name in known}
