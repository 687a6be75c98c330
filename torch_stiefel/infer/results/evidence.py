"""`log_evidence`: the marginal likelihood of a model, from its posterior draws."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch

from torch_stiefel._utils.labels import name_some
from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.warnings import ApproximationWarning, ConvergenceWarning, warn
from torch_stiefel.distributions.unit_vectors import VectorMap
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.symmetry.alignment import Alignment
from torch_stiefel.infer.density.symmetry.candidates import MOST_ENTRIES
from torch_stiefel.infer.density.symmetry.columns import Axis, Change
from torch_stiefel.infer.density.symmetry.probe import Probe
from torch_stiefel.infer.density.symmetry.undo import InconsistentSymmetryError, find_folding
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.results.bridge import log_integral
from torch_stiefel.infer.results.conditioning import (
    ConditionedRun,
    is_factor,
    is_improper,
    is_unnormalised,
)
from torch_stiefel.infer.results.diagnostics import worst_diagnostics
from torch_stiefel.infer.results.folded import FoldedPosterior
from torch_stiefel.infer.results.identity import Identified, check_same_problem
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.infer.results.predictions import evaluating
from torch_stiefel.transforms import GrassmannCayleyTransform

_MOST_COORDINATES = 4096  # The proposal's covariance is dense.
_LEAST_DRAWS, _LEAST_LENGTH = 100, 8  # In all, and in each chain.
_SMALL_ERROR, LARGE_ERROR = 0.04, 0.3
_LARGE_RHAT = 1.1
_PROBED_DRAWS = 4


class Evidence(NamedTuple):
    """An estimate of log p(data).

    Attributes:
        value: In nats.
        error: Its Monte Carlo standard error.
    """

    value: float
    error: float

    def __repr__(self) -> str:
        return f"Evidence({self.value:.2f} ± {self.error:.2g})"


@isolated
def log_evidence(
    model: Callable[..., object],
    posterior: Posterior,
    *args: Any,
    num_proposals: int | None = None,
    seed: int = 0,
    model_kwargs: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Evidence:
    """The log marginal likelihood of a model, by bridge sampling from its posterior draws.

    Modes that differ by flips, swaps or rotations of a frame's columns are all counted, whether or
    not the chains visited them and whether or not the draws were aligned. Any other mode counts
    only if the chains move in and out of it. A `pyro.factor` and a `poutine.scale` on data count as
    part of the likelihood. An error above 0.3 raises a `ConvergenceWarning`.

    Args:
        model: The fitted model, with at most 4096 continuous latent numbers.
        posterior: At least 100 Markov chain draws of all its continuous latent sites.
        args: Its positional arguments, as they were fitted.
        num_proposals: Points at which to evaluate the model beside the draws. By default twice as
            many as those and at least 4000, or a quarter of both if the error is then below 0.04.
        seed: For those points.
        model_kwargs: The model's keyword arguments, if they are called like these options.
        kwargs: Its other keyword arguments. For a ready model, those that describe the data.

    Returns:
        An `Evidence`, with the floats `value` and `error`.

    Raises:
        ValueError: For an improper or unnormalised distribution, a plate that is given a subsample,
            draws that are approximate or lack a site, and a model or data that were not fitted.
    """
    _check_draws(model, posterior)
    shape = posterior.num_chains, posterior.num_samples
    count = max(4000, 2 * math.prod(shape)) if num_proposals is None else num_proposals
    count = checked(num_proposals=count)["num_proposals"]
    kwargs |= model_kwargs or {}
    draws = posterior.pooled()
    if isinstance(model, Identified):
        args, kwargs = model._fitted_arguments(posterior, *args, **kwargs), {}
        model._check_evidence(posterior, args[0])
        draws = model._with_latent_sites(args[0], draws)
    else:
        check_same_problem(model, args, kwargs, posterior.samples, posterior.info)
    with evaluating(seed):
        density = ModelDensity(model, args, kwargs)
        _check_sites(density, draws, count)
        _check_distributions(partial(model, *args, **kwargs), draws)
        folded = FoldedPosterior(density, _folding(density, draws))
        chains = folded.draws.unflatten(0, shape)
        enough = _SMALL_ERROR if num_proposals is None else 0
        estimate = log_integral(folded.log_density, chains, count, enough)
    evidence = Evidence(estimate.value, estimate.error)
    if not math.isfinite(evidence.value):
        raise ValueError(
            "The model has no density at any proposal, or at many of the draws. Write its "
            "constraints as supports, or fit it in float64 if draws round to a bound."
        )
    if (rhat := worst_diagnostics(chains)[0]) > _LARGE_RHAT:
        warn(
            f"The chains disagree even with the symmetries of columns undone (R-hat {rhat:.2f}), "
            "so the evidence may be wrong by far more than its error. Run longer chains, or "
            "identify the model if they sit in equivalent modes.",
            ConvergenceWarning,
        )
    elif not evidence.error <= LARGE_ERROR:
        warn(
            f"The evidence has an error of about {evidence.error:.2g} nats, or more: a Student t "
            f"fits these draws of {chains.shape[-1]} coordinates poorly. Fit with a larger "
            "num_samples, or compare models on held-out data.",
            ConvergenceWarning,
        )
    return evidence


def _check_draws(model: object, posterior: object) -> None:
    if not (callable(model) and isinstance(posterior, Posterior)):
        raise TypeError("Pass the model, then its Posterior, and then the model's arguments.")
    if posterior.method in ("vi", "map", "prior"):
        raise ValueError(
            f"The evidence needs draws from the posterior itself, and these are by "
            f"{posterior.method!r}. Use infer.sample, or fit(method='hmc')."
        )
    chains, length = posterior.num_chains, posterior.num_samples
    if length < _LEAST_LENGTH or chains * length < _LEAST_DRAWS:
        raise ValueError(
            f"The evidence needs at least {_LEAST_DRAWS} draws, and {_LEAST_LENGTH} in each chain, "
            f"but there are {chains} × {length}. Raise num_samples."
        )


def _check_sites(density: ModelDensity, draws: Values, num_proposals: int) -> None:
    space = density.space
    names = [site.name for site in space.sites]
    if absent := [name for name in names if name not in draws]:
        raise ValueError(
            f"The posterior lacks the latent {name_some(absent)}. Fit with "
            f"keep={[*names, *space.derived]}."
        )
    if space.size > _MOST_COORDINATES:
        raise ValueError(
            f"The model has {space.size} latent numbers, and the limit of bridge sampling is "
            f"{_MOST_COORDINATES}. Compare models on held-out data instead."
        )
    size = 2 * 8 * space.size * num_proposals  # In float64, as coordinates and as values.
    check_draws_fit({"proposals": size}, space.device, "Lower num_proposals.")


def _check_distributions(model: Callable[[], object], draws: Values) -> None:
    run = ConditionedRun(model, {name: x[0] for name, x in draws.items()}, explores=True)
    for name in (x for x in run.latent if x not in run.imputations):
        node = run.nodes[name]
        is_weighted = any(
            x is not None and not (torch.as_tensor(x) == 1).all()
            for x in (node["mask"], node["scale"])
        )
        if is_weighted or is_improper(node):
            raise ValueError(
                f"The prior of {name!r} is flat, masked or scaled, so it does not integrate to 1 "
                "and the evidence is undefined. Give it a proper prior."
            )
    if unnormalised := [name for name, node in run.nodes.items() if is_unnormalised(node)]:
        raise ValueError(
            f"The distribution of {name_some(unnormalised)} lacks its normalising constant, and so "
            "would the evidence. Use one that has it."
        )
    if run.observed and (factors := [x for x, node in run.nodes.items() if is_factor(node)]):
        warn(
            f"The pyro.factor {name_some(factors)} counts as part of the likelihood. If it shapes "
            "the prior, subtract the log evidence of the model without its observed sites.",
            ApproximationWarning,
        )


def _folding(density: ModelDensity, draws: Values) -> Alignment:
    """The rule that takes every draw to one of the equivalent modes."""
    latent = {site.name: draws[site.name] for site in density.space.sites}
    if density.symmetry is None:
        try:
            alignment = find_folding(density, draws)
        except InconsistentSymmetryError as error:
            raise ValueError(f"{error}, so the modes cannot be counted.") from None
        _check_unsearched_sites(density, latent)
    else:
        alignment = Alignment(density.symmetry.within(list(latent)), latent)
        probe = Probe(density.joint_in_values(), latent, _PROBED_DRAWS)
        if not all(map(probe.confirms, _generators(alignment))):
            raise ValueError(
                "This model's priors tell apart columns, or their signs, that the fit has aligned. "
                "So its draws cannot give the evidence. Give all the columns the same prior."
            )
    symmetry = alignment.symmetry
    flipped = {axis.site for flip in symmetry.flips for axis, _ in flip}
    turned = {(x.axis.site, len(x.columns)) for one in symmetry.rotations for x in one.blocks}
    for site in density.space.sites:
        if isinstance(site.transform, GrassmannCayleyTransform):
            rank = site.shape[-1]
            if site.name not in flipped or (rank > 1 and (site.name, rank) not in turned):
                raise ValueError(
                    f"The site {site.name!r} is a subspace, but the model depends on its basis. "
                    "Draw it from StiefelUniform."
                )
    return alignment


def _check_unsearched_sites(density: ModelDensity, draws: Values) -> None:
    """The search for symmetries passes over plain unit vectors, and the frames of a large plate."""
    for site in density.space.sites:
        batch = site.shape[: -2 if site.frames else -1]
        is_large = site.frames is not None and batch.numel() > MOST_ENTRIES
        if not (is_large or isinstance(site.transform, VectorMap)):
            continue
        size, dim = (site.shape[-1], -1) if site.frames else (1, None)
        axis = Axis(site.name, size, dim, (0,) * len(batch))
        probe = Probe(density.joint_in_values(), draws, _PROBED_DRAWS)
        if any(probe.confirms(Change(frozenset([(axis, j)]))) for j in range(size)):
            raise ValueError(
                f"The model ignores signs in {site.name!r}, and such modes are counted only for up "
                f"to {MOST_ENTRIES} frames (n, p) in a site. Split the site, or draw unit vectors "
                "as n × 1 frames."
            )
        if is_large:
            warn(
                f"The site {site.name!r} has more than {MOST_ENTRIES} frames. If each can be "
                "flipped or turned with its own coefficients, those modes are not counted.",
                ApproximationWarning,
            )


def _generators(alignment: Alignment) -> list[Change]:
    changes = [Change(flip) for flip in alignment.symmetry.flips]
    for one in alignment.symmetry.exchanges:
        for j in range(1, len(one.blocks[0].columns)):
            pairs = [x._replace(columns=(x.columns[0], x.columns[j])) for x in one.blocks]
            changes.append(Change(one.parity_flip, pairs))
    return changes
