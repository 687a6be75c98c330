"""What a model says of its observed sites at each posterior draw: new data, and log densities."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from pyro import poutine
from torch import Tensor

from torch_stiefel._upstream.sites import is_in_markov_loop, validation_off, whole_plates
from torch_stiefel._utils.labels import name_some
from torch_stiefel._utils.random import seeded
from torch_stiefel._utils.warnings import warn
from torch_stiefel.infer.density.elimination import Factor, Plate, eliminate
from torch_stiefel.infer.density.model_run import ModelRun
from torch_stiefel.infer.density.sites import OBSERVED, UNOBSERVED
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.options import kept_sites
from torch_stiefel.infer.results.batches import vectorised
from torch_stiefel.infer.results.conditioning import (
    ConditionedRun,
    has_moving_support,
    is_factor,
    mask_of,
    plates_of,
)

BatchFunction = Callable[[Values], Values]  # From draws (count, ...) to results (count, ...).

_IMPOSSIBLE = -1e9  # Stands for a log density of −∞ where it has to be subtracted again.


class Observed(NamedTuple):
    """One site's data. `mask`, in its batch shape, marks the entries that count, if not all do."""

    value: Tensor | None
    mask: Tensor | None = None
    is_imputed: bool = False


class Observations(Protocol):
    """The part of a model that comes after its parameters."""

    def data(self) -> dict[str, Observed]:
        """The observed sites."""

    def simulator(self, sites: Collection[str] | None) -> BatchFunction:
        """Gives new values of these sites; by default of all that are not held at the draws."""

    def likelihood(self) -> BatchFunction:
        """Gives the log density of each observation."""


class OneSite(NamedTuple):
    """The `Observations` of a model that scores and draws its one site for a batch of draws."""

    name: str
    value: Tensor | None
    log_density: Callable[[Values], Tensor]
    sample: Callable[[Values], Tensor]

    def data(self) -> dict[str, Observed]:
        return {self.name: Observed(self.value)}

    def simulator(self, sites: Collection[str] | None) -> BatchFunction:
        kept_sites(sites, [self.name])
        return lambda draws: {self.name: self.sample(draws)}

    def likelihood(self) -> BatchFunction:
        return lambda draws: {self.name: self.log_density(draws)}


@contextlib.contextmanager
def evaluating(seed: int | None) -> Iterator[None]:
    """The settings under which a model is run at its draws."""
    with seeded(seed), torch.no_grad(), validation_off(), whole_plates():
        yield


class PyroObservations:
    """The `Observations` of any Pyro model, for use under `evaluating`.

    Args:
        model: The model with its arguments.
        samples: The draws, (chains, draws, ...).
        info: That of the fit, which lists the sites that were latent and observed in it.
        redraw: Latent sites to draw from their priors; None if the user did not say.
        is_new: Whether the arguments are known to differ from the fitted ones.
        completed: Adds to a draw the latent sites that follow from it.
    """

    def __init__(
        self,
        model: Callable[[], object],
        samples: Values,
        info: Mapping[str, Any],
        redraw: Collection[str] | None,
        is_new: bool,
        completed: Callable[[Values], Values] = dict,
    ) -> None:
        self.model, self.info, self.is_new, self.completed = model, info, is_new, completed
        self.fitted = info.get("sites", {})
        self.is_default = redraw is None
        self.redraw = {redraw} if isinstance(redraw, str) else set(redraw or ())
        # Without its data, a site with an obs_mask looks latent, and the draws hold those data.
        self.first = {
            name: x
            for name, x in completed({name: x[0, 0] for name, x in samples.items()}).items()
            if name + UNOBSERVED not in {*samples, *self.fitted.get("latent", ())}
            and name not in self.fitted.get("observed", ())
        }
        held = {name: x for name, x in self.first.items() if name not in self.redraw}
        self.run = ConditionedRun(model, held, explores=True)
        if unknown := self.redraw - set(self.run.latent):
            raise ValueError(
                f"redraw names {name_some(sorted(unknown))}, but the latent sites are "
                f"{name_some(self.run.latent)}."
            )
        if self.run.subsampled:
            raise ValueError(
                f"The plate {self.run.subsampled[0]!r} is given a subsample. Pass a model, or "
                "arguments, with which it takes all the rows."
            )

    def data(self) -> dict[str, Observed]:
        found = {}
        for site, name in self._data_sites.items():
            node = self.run.nodes[site]
            value, mask = torch.as_tensor(node["value"]), mask_of(node)
            event = node["fn"].event_shape
            batch = value.shape[: max(0, value.dim() - len(event))]
            is_partial = isinstance(mask, Tensor) and not mask.all()
            masks = [torch.as_tensor(mask)] if is_partial else []
            batch = torch.broadcast_shapes(batch, node["fn"].batch_shape, *(x.shape for x in masks))
            partial = masks[0].expand(batch) if masks else None
            found[name] = Observed(value.expand(batch + event), partial, site != name)
        return found

    def simulator(self, sites: Collection[str] | None) -> BatchFunction:
        run = self.run
        data = [x for x in run.drawn if not self._was_latent(x) and x not in self.first]
        loose = self.redraw | self.run.imputations | set(data)
        if self.is_default:
            # A row's label goes with the row's other latent values, if those are held.
            others = [plates_of(run.nodes[x]) for x in run.latent if x not in loose | self._labels]
            own = {x: plates_of(run.nodes[x]) for x in self._labels}
            loose |= {x for x in own if not (own[x] and any(own[x] <= one for one in others))}
        self._check_held(loose, [*data, *run.observed])
        self._warn_of_unknown(data)
        held = [x for x in self.first if x in run.latent and x not in loose]
        held += [x for x in self.first if x in run.observed]
        returned = [x for x in run.returned if x not in held]
        if not returned:
            raise ValueError(
                "The model has no observed or deterministic site to predict. A pyro.factor cannot "
                "be drawn: write the likelihood as pyro.sample(..., obs=...)."
            )
        wanted = kept_sites(sites, returned)

        def simulate(draw: Values) -> Values:
            draw = self.completed(draw)
            nodes = ConditionedRun(self.model, {x: draw[x] for x in held}, new_data=True).nodes
            return {name: nodes[name]["value"] for name in wanted}

        return vectorised(simulate)

    def likelihood(self) -> BatchFunction:
        run, sites, labels = self.run, self._data_sites, self._labels
        # Other data have other gaps, of which the draws know nothing.
        gaps = {x for x in self.run.imputations if self.is_new or x in run.drawn}
        loose = self.redraw | gaps | labels
        self._check_held(loose, list(sites))
        if labels and self.redraw - labels:
            raise NotImplementedError(
                f"redraw cannot be combined with summing out {name_some(sorted(labels))}. Write "
                "the mixture with MixtureSameFamily."
            )
        self._warn_of_single_observations()
        held = [x for x in run.latent if x not in loose]
        discrete = [
            x
            for x in held
            if run.nodes[x]["fn"].support.is_discrete and x not in self.run.imputations
        ]

        def given(draw: Values) -> Callable[[], object]:
            return poutine.condition(self.model, {name: draw[name] for name in discrete})

        space = Space.of(given(self.first)) if labels else None

        def densities(draw: Values) -> Values:
            draw = self.completed(draw)
            plain = ConditionedRun(self.model, {x: draw[x] for x in held}, explores=True)
            terms = {site: plain.log_density(site) for site in sites}
            if space:
                values = {site.name: plain.nodes[site.name]["value"] for site in space.sites}
                summed = _summed_out(ModelRun(given(draw), space, values, {}, {}, True), sites)
                terms |= {site: _shaped_as(x, terms[site]) for site, x in summed.items()}
            return {sites[site]: term for site, term in terms.items()}

        return vectorised(densities)

    def check_data(self) -> None:
        """Refuse data outside a support, if validation is on. For use outside `evaluating`."""
        held = {name: self.run.nodes[name]["value"] for name in self.run.latent}
        with seeded(0), torch.no_grad(), whole_plates():
            nodes = ConditionedRun(self.model, held, explores=True).nodes
        for site, name in self._data_sites.items():
            node = nodes[site]
            if has_moving_support(node) or mask_of(node) is not None:
                continue
            try:
                node["fn"].log_prob(node["value"], *node["args"], **node["kwargs"])
            except ValueError as error:
                raise ValueError(f"The data of {name!r} do not suit the model. {error}") from None

    @cached_property
    def _data_sites(self) -> dict[str, str]:
        """Pyro's names of the sites with observations, and the user's."""
        run = self.run
        renamed = {name + OBSERVED: name for name in run.imputed}
        sites = {x: renamed.get(x, x) for x in run.observed if mask_of(run.nodes[x]) is not False}
        if not sites:
            has_factor = any(map(is_factor, run.nodes.values()))
            raise ValueError(
                "The model has no observed site. A pyro.factor does not count: write the "
                "likelihood as pyro.sample(..., obs=...) in a plate."
                if has_factor
                else "The model has no observed site with these arguments. Pass the data."
            )
        return sites

    @cached_property
    def _labels(self) -> set[str]:
        """Enumerated sites of rows, groups or times. One outside all plates is a parameter."""
        return {
            name
            for name in self.run.latent
            if (node := self.run.nodes[name])["infer"].get("enumerate") == "parallel"
            and node["fn"].has_enumerate_support
            and (plates_of(node) or is_in_markov_loop(node))
            and name not in self.fitted.get("observed", ())
        }

    def _was_latent(self, name: str) -> bool:
        # A ready model is always passed its data, so all its other sites are latent.
        return name in self.fitted.get("latent", ()) or (
            "model" in self.info and name in self.run.latent
        )

    def _check_held(self, loose: Collection[str], data: list[str]) -> None:
        """Refuse latent sites that would silently come from their priors, or from other rows."""
        run = self.run
        for name in run.drawn:
            if name in loose:
                continue
            if name in self.first:
                raise ValueError(
                    f"The site {name!r} has shape {tuple(run.nodes[name]['fn'].shape())} in this "
                    f"model, and {tuple(self.first[name].shape)} in the posterior. If it belongs "
                    f"to the rows and these are new ones, pass redraw=[{name!r}]."
                )
            if name in self.fitted.get("observed", ()):
                raise ValueError(f"The site {name!r} was given no data. Pass them.")
            raise ValueError(
                f"The posterior lacks the latent site {name!r}. Fit this model with it in keep, or "
                f"pass redraw=[{name!r}] to take it from its prior."
            )
        if self.is_new and self.is_default:
            rows = {plates_of(run.nodes[name]) for name in data} - {frozenset()}
            if local := [
                x for x in run.latent if x not in loose and plates_of(run.nodes[x]) in rows
            ]:
                warn(
                    f"These are not the fitted inputs, and each row keeps the fitted row's value "
                    f"of {name_some(local)}. Pass redraw={local} for new rows, or redraw=[] for "
                    "the same ones.",
                    UserWarning,
                )

    def _warn_of_unknown(self, drawn: list[str]) -> None:
        """Sites that the fit did not have are drawn. Say so where they may be latent ones."""
        known = {*self.fitted.get("observed", ()), *self.redraw, *self.run.imputations}
        unknown = [name for name in drawn if name not in known]
        unused = [name for name in self.fitted.get("latent", ()) if name not in self.run.nodes]
        is_old = "seed" in self.info and not (self.fitted or "first_log_joint" in self.info)
        if unknown and (unused or is_old):
            cause = (
                f"this model lacks the fitted {name_some(unused)}"
                if unused
                else "it does not say whether keep left out any site"
            )
            warn(
                f"The posterior has no draws of {name_some(unknown)}, which are drawn afresh, and "
                f"{cause}. If that is meant, name them in redraw.",
                UserWarning,
            )

    def _warn_of_single_observations(self) -> None:
        whole = [
            name
            for site, name in self._data_sites.items()
            if not (plates_of(node := self.run.nodes[site]) or is_in_markov_loop(node))
            and node["fn"].event_shape.numel() > 1
            and torch.as_tensor(node["value"]).numel() == node["fn"].event_shape.numel()
        ]
        if whole:
            warn(
                f"All the data of {name_some(whole)} are one event, as after .to_event, so LOO "
                "would have one observation. Put independent rows in a pyro.plate instead.",
                UserWarning,
            )


def _summed_out(run: ModelRun, sites: Collection[str]) -> Values:
    """For those of the sites that depend on enumerated ones, log p(observation | all the others).

    That is the ratio which leaving one out needs. For a label of its own it is the mixture density.
    """
    factors, plates = run.factors()
    factors = [one._replace(table=one.table.double().clamp(min=_IMPOSSIBLE)) for one in factors]
    marginal, results = _marginals(factors, plates), {}
    for (node, _), (table, variables, _) in zip(run.terms, factors, strict=True):
        if node["name"] in sites and variables:
            density = -(marginal(variables) - table).logsumexp(list(range(len(variables))))
            results[node["name"]] = density.where(density > _IMPOSSIBLE / 2, -math.inf)
    return results


def _marginals(
    factors: list[Factor], plates: Mapping[str, frozenset[Plate]]
) -> Callable[[tuple[str, ...]], Tensor]:
    """Gives the log posterior probabilities of the variables of any one factor."""
    steps = eliminate(factors, plates)[1]
    turn = {step.variables[0]: index for index, step in enumerate(steps)}

    def marginal(variables: tuple[str, ...]) -> Tensor:
        table, own, _ = steps[min(turn[name] for name in variables)]
        if others := [place for place, name in enumerate(own) if name not in variables]:
            table = table.logsumexp(others)
        left = [name for name in own if name in variables]
        return table.movedim([left.index(name) for name in variables], list(range(len(left))))

    # The last to be summed out has its posterior at once, and passes it back to the earlier ones.
    for index, step in reversed(list(enumerate(steps))):
        rest = marginal(step.variables[1:]) if step.variables[1:] else 0
        steps[index] = step._replace(table=step.table.log_softmax(0) + rest)
    return marginal


def _shaped_as(terms: Tensor, like: Tensor) -> Tensor:
    """Dimensions outside plates have been added up, as if they belonged to the event."""
    return (terms.reshape(like.shape) if terms.numel() == like.numel() else terms.squeeze()).to(
        like
    )
