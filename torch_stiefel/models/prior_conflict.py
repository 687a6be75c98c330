"""Noticing that a prior, not the data, has set an estimate."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_stiefel._utils.warnings import PriorWarning, warn_and_note
from torch_stiefel.infer.results.posterior import Posterior

# Mere shrinkage passes one of these tests, and so does a prior on which the data say nothing.
_LEAST_STDS, _LEAST_SHARE = 2.0, 1 / 3
# The posterior variance times the curvature of the log prior. Past this, the posterior has several
# modes or a heavy tail, and a first-order shift means nothing.
_MOST_VARIANCE = 1.5


class WatchedPrior(NamedTuple):
    """The prior of a small site, and a sentence that says how to weaken it."""

    prior: Distribution
    remedy: str


class Influence(NamedTuple):
    """What a prior does to some estimates, entry by entry."""

    subject: str
    estimate: Tensor
    shift: Tensor  # How far they would move without it.
    stds: Tensor  # The same, in posterior standard deviations.
    remedy: str  # It may hold "{alone}", for the estimate without the prior.


def warn_of_conflicts(posterior: Posterior, influences: Iterable[Influence]) -> None:
    """Warn, and note in the summary, where dropping a prior would move an estimate far."""
    for subject, estimate, shift, stds, remedy in influences:
        is_far = (stds.abs() > _LEAST_STDS) & (shift.abs() > _LEAST_SHARE * estimate.abs())
        if is_far.any():
            worst = stds.abs().where(is_far, 0).argmax()
            value, distance = estimate.flatten()[worst].item(), stds.flatten()[worst].item()
            alone = float(f"{(estimate + shift).flatten()[worst]:.2g}")
            note = (
                f"The prior overrules the data on {subject}: it holds the estimate {value:.4g} "
                f"{'down' if distance > 0 else 'up'} by about {abs(distance):.0f} standard "
                f"deviations. {remedy.replace('{alone}', f'{alone:g}')}"
            )
            warn_and_note(posterior.info, note, PriorWarning)


def first_order_influences(
    posterior: Posterior, priors: Mapping[str, WatchedPrior]
) -> Iterator[Influence]:
    """To first order, the shift is the posterior variance times the gradient of the log prior."""
    for name, (prior, remedy) in priors.items():
        if moments := _moments(posterior, name):
            mean, std = moments
            gradient, curvature = _derivatives(prior, mean)
            stds = -std * gradient * (curvature.abs() * std.square() < _MOST_VARIANCE)
            yield Influence(repr(name), mean, stds * std, stds, remedy)


def _moments(posterior: Posterior, name: str) -> tuple[Tensor, Tensor] | None:
    if name not in posterior.samples:
        return None
    draws = posterior.samples[name].flatten(0, 1)
    if len(draws) > 1:
        return draws.mean(0), draws.std(0)
    stds = posterior.info.get("widths", {}).get(name)  # From the curvature at a mode.
    return None if stds is None else (draws[0], draws.new_tensor(stds).view_as(draws[0]))


def _derivatives(prior: Distribution, value: Tensor) -> list[Tensor]:
    """The first two of the log density, entry by entry."""
    with torch.enable_grad():
        leaf = value.detach().requires_grad_()
        found = [prior.log_prob(leaf)]
        for _ in range(2):
            total = found[-1].sum() + 0 * leaf.sum()  # It may not depend on the leaf.
            found.append(torch.autograd.grad(total, leaf, create_graph=True)[0])
    return [one.detach() for one in found[1:]]
