"""Placing new nodes among fitted ones, which stay where each posterior draw has them.

Given a draw, a new node's outcomes are a small regression on its position and effect. Newton's
method finds its mode, and a few HMC transitions in the metric of the curvature leave it.
"""

import copy
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.networks.network import Network
from torch_stiefel.models.networks.outcomes.base import Terms
from torch_stiefel.models.networks.prediction import (
    Fit,
    covariates_at,
    node_covariates_of,
    nodes_of,
)
from torch_stiefel.models.networks.predictor import Predictor

_MOST_NEWTON_STEPS, _SHORTEST = 60, 1e-9
_NEAR_MODE, _AT_MODE = 1.0, 1e-10  # Squared distances, in posterior standard deviations.
_TRANSITIONS, _LEAPFROG_STEPS, _STEP_SIZE = 5, 3, 0.5
_DIFFERENCE = 0.01  # For the curvature, in units of a strong effect.


def with_new_nodes(fit: Fit, network: Network, num_samples: int) -> Posterior:
    """The posterior, thinned, with a row for each node that only the network has."""
    posterior, old = fit.posterior, nodes_of(fit.posterior, fit.sides)
    count = min(posterior.num_samples, -(-num_samples // posterior.num_chains))
    kept = torch.arange(count, device=network.device) * posterior.num_samples // count
    draws = {name: x[:, kept].flatten(0, 1) for name, x in posterior.samples.items()}
    names, places = zip(
        *(_matched(old.names[axis], old.shape[axis], network, axis) for axis in range(2)),
        strict=True,
    )
    if tuple(map(len, places)) == old.shape:
        raise ValueError("The fit has all of these nodes already. Pass data with new ones.")
    tables = node_covariates_of(posterior, network._nodes, fit.sides, network)
    has_covariates = network.covariates is not None or any(x is not None for x in tables)
    if has_covariates and any((x < 0).any() for x in places):
        raise ValueError("With covariates, the data must have all fitted nodes. Pass nodes=.")
    tables = tuple(x if x is None else x[at] for x, at in zip(tables, places, strict=True))
    placer = _Placer(fit, network, places, Predictor(fit.scales, fit.sides, tables), draws)
    for axis in range(2 if old.kind == "bipartite" else 1):
        for node in range(old.shape[axis], len(places[axis])):
            placer.place(node, (0, 1) if old.kind == "directed" else (axis,))

    info = copy.deepcopy(posterior.info)
    for side, labels in zip(fit.sides, names, strict=True):
        if labels is not None:
            info["coords"] = info.get("coords", {}) | {side.name: labels}
    if fit.reciprocal:
        info["lone_pairs"] = placer.lone_pairs()
    note = "Nodes were added after the fit. Their ties have not moved the other sites."
    info["notes"] = list(dict.fromkeys([*info.get("notes", ()), note]))
    samples = {name: x.unflatten(0, (-1, count)) for name, x in placer.values.items()}
    return Posterior(samples, method=posterior.method, dims=posterior.dims, info=info)


def _matched(
    fitted: Sequence[Hashable] | None, count: int, network: Network, axis: int
) -> tuple[list[str] | None, Tensor]:
    """The names of the fitted nodes and then the new, and their places in the network, or −1."""
    given, size = network._nodes.names[axis], network.shape[axis]
    known = list(map(str, range(count) if fitted is None else fitted))
    if given is None:
        is_ambiguous = all(map(str.isdigit, known)) and known != [*map(str, range(count))]
        if size < count or is_ambiguous:
            raise ValueError(
                f"These {size} nodes have no names, so they cannot be matched to the {count} "
                "fitted ones. Name them, with labels or nodes=."
            )
        labels = [*known, *map(str, range(count, size))]
        return None if fitted is None else labels, torch.arange(size, device=network.device)
    place = {str(name): index for index, name in enumerate(given)}
    new = place.keys() - set(known)
    if len(new) == size:
        raise ValueError(f"No node here has the name of a fitted one, such as {known[0]!r}.")
    labels = known + sorted(new, key=int if all(map(str.isdigit, new)) else place.__getitem__)
    return labels, torch.tensor([place.get(x, -1) for x in labels], device=network.device)


class _Placer:
    """`values` has the draws, with zeros for the new nodes that are not yet placed."""

    def __init__(
        self,
        fit: Fit,
        network: Network,
        places: tuple[Tensor, ...],
        predictor: Predictor,
        draws: Values,
    ) -> None:
        self.fit, self.network, self.places, self.predictor = fit, network, places, predictor
        self.draws, self.values = draws, dict(draws)
        self.designs: dict[tuple[int, ...], tuple[list[Tensor], Tensor]] = {}
        self.lone: list[tuple[Tensor, Tensor]] = []
        for side, at in zip(fit.sides, places, strict=True):
            for name in {side.frame, side.effects} & draws.keys():
                shape = len(draws[name]), len(at), *draws[name].shape[2:]
                size = {name: math.prod(shape) * draws[name].itemsize}
                check_draws_fit(size, network.device, "Lower num_samples.")
                self.values[name] = draws[name].new_zeros(shape)
                self.values[name][:, : draws[name].shape[1]] = draws[name]

    def place(self, node: int, roles: tuple[int, ...]) -> None:
        """Draw a node that is a row (0), a column (1) or both."""
        fit, network, values = self.fit, self.network, self.values
        partners, pairs, outcomes = self._observed(node, roles)
        in_network = torch.stack([at[ends] for at, ends in zip(self.places, pairs, strict=True)])
        known = covariates_at(fit.posterior, network._nodes, network._pair_table, in_network)
        offset = self.predictor.apart_from_frames(values, pairs[0], pairs[1], known)
        (stds, design), outcome = self._design(roles), fit.reciprocal or fit.outcome
        design = design.gather(-1, partners.expand(*design.shape[:-1], -1))
        dtype, is_mode = design.dtype, fit.posterior.method == "map"
        encoded, weights = outcome._encoded(outcomes.nan_to_num(0)), ~outcomes.isnan()
        terms = outcome._terms(encoded.to(dtype), weights.to(dtype), reused=True)
        regression = _Regression(design, offset.to(dtype), terms, values)
        mode, root = regression.mode(_DIFFERENCE * fit.outcome._spread, is_mode)
        drawn = (mode if is_mode else regression.sample(mode, root)).view(len(mode), len(roles), -1)
        for role, std, one in zip(roles, stds, drawn.unbind(1), strict=True):
            side, found = fit.sides[role], std * one
            values[side.frame][:, node] = found[:, : values[side.frame].shape[-1]]
            if side.effects in values:
                values[side.effects][:, node] = found[:, -1]
        if fit.reciprocal:
            is_lone = weights & ~weights.view(-1, 2).flip(-1).flatten()
            self.lone.append((pairs[:, is_lone], outcomes[is_lone]))

    def _observed(self, node: int, roles: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """The fitted nodes that it has met, its pairs (2, partners · roles) and their outcomes."""
        count = self.draws[self.fit.sides[1 - roles[0]].frame].shape[1]
        partners = torch.arange(count, device=self.network.device)
        outgoing = torch.stack([torch.full_like(partners, node), partners])
        pairs = torch.stack([outgoing.flip(0) if role else outgoing for role in roles], -1)
        rows, columns = (at[ends] for at, ends in zip(self.places, pairs, strict=True))
        unlisted = 0 if self.network._zeros is None else math.nan
        outcomes = self.network._outcomes_at(rows, columns).where(
            rows.minimum(columns) >= 0, unlisted
        )
        has_met = ~outcomes.isnan().all(-1)
        has_met[0] |= ~has_met.any()  # With no outcome at all, a weight of 0 leaves the prior.
        return partners[has_met], pairs[:, has_met].flatten(1), outcomes[has_met].flatten()

    def _design(self, roles: tuple[int, ...]) -> tuple[list[Tensor], Tensor]:
        """The prior's standard deviations (draws, k) for each role, and `_Regression.design`."""
        if roles not in self.designs:
            fit, draws, stds, parts = self.fit, self.draws, [], []
            for side, other in ((fit.sides[role], fit.sides[1 - role]) for role in roles):
                # A row of a uniform frame is nearly normal, with variance 1/n.
                std = draws[side.frame][0].square().mean().sqrt().expand_as(draws[fit.scales])
                part = draws[other.frame].mT * draws[fit.scales].unsqueeze(-1)
                if side.effects in draws:
                    std = torch.cat([std, draws[side.variance].sqrt().unsqueeze(-1)], 1)
                    part = pad(part, (0, 0, 0, 1), value=1.0)
                stds.append(std)
                parts.append(part * std.unsqueeze(-1))
            design = torch.stack(parts, 1).contiguous()
            if fit.posterior.method != "map":
                design = design.to(fit.outcome._gradient_dtype(self.network))
            self.designs[roles] = stds, design
        return self.designs[roles]

    def lone_pairs(self) -> list[list[float]]:
        """Those of the fit and of the new nodes, as `prediction.lone_pairs` gives them."""
        before, now = self.draws[self.fit.sides[0].frame].shape[1], len(self.places[0])
        keys, outcomes = self.fit.posterior.info.get("lone_pairs", ([], []))
        found = {
            key // before * now + key % before: x for key, x in zip(keys, outcomes, strict=True)
        }
        for (rows, columns), seen in self.lone:
            found |= zip((rows * now + columns).tolist(), seen.tolist(), strict=True)
        return [sorted(found), [found[key] for key in sorted(found)]]


class _Regression(NamedTuple):
    """For each draw, a posterior of roles · k coefficients whose prior is standard normal."""

    design: Tensor  # (draws, roles, k, partners)
    offset: Tensor  # (draws, partners · roles)
    terms: Terms
    values: Values

    def __call__(self, x: Tensor, with_density: bool = True) -> tuple[Tensor, Tensor]:
        """The log density, or else zeros, and its gradient."""
        total, grad_predictor = self._likelihood(x, 0.0, with_density)
        gradient = (grad_predictor.unsqueeze(-2) @ self.design.mT).flatten(1) - x
        return 0 * x[:, 0] if total is None else total - x.square().sum(-1) / 2, gradient

    def _likelihood(
        self, x: Tensor, shift: Tensor | float, with_density: bool
    ) -> tuple[Tensor | None, Tensor]:
        """Its gradient in the predictors has shape (draws, roles, partners)."""
        count, roles, k, _ = self.design.shape
        products = (x.view(count, roles, 1, k) @ self.design)[:, :, 0].mT + shift
        total, gradient, _ = self.terms(
            products.flatten(1) + self.offset, self.values, with_density
        )
        return total, gradient.view(count, -1, roles).mT

    def _covariance_root(self, x: Tensor, step: float) -> Tensor:
        """From the curvature at x, which is taken to be at least the prior's."""
        shifts = step * torch.eye(self.design.shape[1], dtype=x.dtype, device=x.device)
        centre, blocks = self._likelihood(x, 0.0, True)[1], []
        for role, shift in enumerate(shifts):
            curvature = (centre - self._likelihood(x, shift, True)[1]) / step
            blocks.append(
                (self.design * curvature.unsqueeze(-2)).flatten(1, 2) @ self.design[:, role].mT
            )
        values, vectors = torch.linalg.eigh(torch.cat(blocks, -1).nan_to_num(0, 0, 0))
        return vectors * (1 + values.clamp(min=0)).rsqrt().unsqueeze(-2)

    def mode(self, difference: float, is_exact: bool) -> tuple[Tensor, Tensor]:
        """With a root of the covariance there. A step that fails to rise is tried shorter."""
        x = self.design.new_zeros(self.design.shape[:3]).flatten(1)
        (height, gradient), size = self(x), torch.ones_like(x[:, :1])
        for _ in range(_MOST_NEWTON_STEPS):
            root = self._covariance_root(x, difference)
            white = gradient.unsqueeze(-2) @ root
            if white.square().sum(-1).where(size > _SHORTEST, 0).max() < (
                _AT_MODE if is_exact else _NEAR_MODE
            ):
                break
            trial = x + size * (white @ root.mT)[:, 0]
            new_height, new_gradient = self(trial)
            rises = (new_height >= height).unsqueeze(-1)
            x, gradient = trial.where(rises, x), new_gradient.where(rises, gradient)
            height, size = (
                height.fmax(new_height),
                (size * torch.where(rises, 4, 0.25)).clamp(max=1),
            )
        return x, root

    def sample(self, x: Tensor, root: Tensor) -> Tensor:
        height, gradient = self(x)
        for _ in range(_TRANSITIONS):
            step = root * _STEP_SIZE * (0.5 + torch.rand_like(root[:, :1, :1]))
            momentum, trial, force = torch.randn_like(x).unsqueeze(-2), x, gradient
            energy = momentum.square().sum((-2, -1)) / 2 - height
            for index in range(1, _LEAPFROG_STEPS + 1):
                momentum = momentum + force.unsqueeze(-2) @ step / 2
                trial = trial + (momentum @ step.mT)[:, 0]
                new_height, force = self(trial, index == _LEAPFROG_STEPS)
                momentum = momentum + force.unsqueeze(-2) @ step / 2
            gain = energy - (momentum.square().sum((-2, -1)) / 2 - new_height)
            accepted = torch.rand_like(gain).log() < gain
            x, gradient = (
                trial.where(accepted[:, None], x),
                force.where(accepted[:, None], gradient),
            )
            height = new_height.where(accepted, height)
        return x
