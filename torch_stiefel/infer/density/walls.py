"""Walls: where the density drops to zero, because data leave a support or a factor is −∞.

A wall that is a plain limit on a site, such as a Pareto scale below the least observation, becomes
part of that site's support, so no engine ever meets it. Others stay, and samplers reject at them.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from torch_stiefel.infer.density.bounds import Bounds, bounds_of, excess, is_box
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.sites import UNOBSERVED, Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values

_MOST_STEPS = 200
_BISECTIONS = 64
_CHECKS = 4


def total_excess(joint: PyroJoint, given: Values) -> Values:
    """How far each bounded site's values lie outside its support, over all batches."""
    plates = joint.space.subsampled
    totals: Values = {}
    for starts in itertools.product(*(range(0, x.size, x.batch_size) for x in plates.values())):
        rows = {
            name: (start + torch.arange(x.batch_size, device=joint.space.device)) % x.size
            for (name, x), start in zip(plates.items(), starts, strict=True)
        }
        run = joint.on_rows(rows).run(given)
        for node, _ in run.terms:
            if node["name"] in joint.space.bounded:
                amount = excess(node["fn"], node["value"])
                if node["mask"] is not None:
                    amount = amount.where(torch.as_tensor(node["mask"], device=amount.device), 0)
                if extra := max(0, amount.dim() - run.batch_dims) * bool(run.enumerated):
                    amount = amount.amin(list(range(extra)))  # One label that fits is enough.
                totals[node["name"]] = totals.get(node["name"], 0) + amount.sum(dtype=torch.float64)
    return totals


def step_inside(target: Target, position: Tensor, is_free: Tensor) -> Tensor:
    """From `position` (1, size), go down the excess until it is zero or no step helps."""

    def measured(x: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            given = {name: value[0] for name, value in target.mapped(leaf).items()}
            amount, (gradient,) = _with_gradient(total_excess(target.joint, given), [leaf])
        return amount, gradient * is_free

    (amount, gradient), length = measured(position), 1.0
    for _ in range(_MOST_STEPS):
        if not (amount > 0 and gradient.any() and length > 1e-12):
            break
        trial = position - length * gradient / gradient.abs().max()
        found = measured(trial)
        if found[0] <= amount:  # Equal, if the step is still below the excess's last digit.
            position, (amount, gradient), length = trial, found, 2 * length
        else:
            length /= 4
    return position


def with_limits(joint: PyroJoint, inside: Values) -> Space:
    """The space in which each site keeps within the limits that the data set, if they set any.

    `joint` takes values, and `inside` is one draw whose excess is zero.
    """
    space, supports = joint.space, joint.run(inside).distributions
    boxes = {
        site.name: supports[site.name].support
        for site in space.sites
        if is_box(supports[site.name].support) and not site.name.endswith(UNOBSERVED)
    }
    moving = _limiting_sites(joint, inside)
    ranges = {name: _Range(joint, inside, name, boxes[name]) for name in moving if name in boxes}

    def others() -> Values:
        """A draw in which every site that moves a bound has changed, as far as it safely can."""
        values = {name: inside[name] * (1 + torch.randn_like(inside[name])) for name in moving}
        return inside | values | {name: one.random_inside() for name, one in ranges.items()}

    def limited(site: Site) -> Site:
        if site.name not in ranges:
            return site
        limits = ranges[site.name].limit(0, others), ranges[site.name].limit(1, others)
        if all(limit is None for limit in limits):
            return site
        return replace(site, transform=None, limits=limits)

    return space.with_sites([limited(site) for site in space.sites])


def moves_bounds(joint: PyroJoint, values: Values) -> set[str]:
    """The bounded sites whose excess depends on a latent site."""
    with torch.enable_grad():
        leaves = {name: value.detach().requires_grad_() for name, value in values.items()}
        return {name for name, x in total_excess(joint, leaves).items() if x.requires_grad}


def _limiting_sites(joint: PyroJoint, values: Values) -> list[str]:
    with torch.enable_grad():
        leaves = {name: value.detach().requires_grad_() for name, value in values.items()}
        total = torch.stack(list(total_excess(joint, leaves).values())).sum()
        if not total.requires_grad:
            return []
        gradients = torch.autograd.grad(total, list(leaves.values()), allow_unused=True)
    return [name for name, x in zip(leaves, gradients, strict=True) if x is not None]


def _with_gradient(amounts: Values, leaves: list[Tensor]) -> tuple[float, list[Tensor]]:
    total = torch.stack(list(amounts.values())).sum()
    if not total.requires_grad:
        return total.item(), [torch.zeros_like(leaf) for leaf in leaves]
    gradients = torch.autograd.grad(total, leaves, materialize_grads=True)
    return total.item(), [gradient.nan_to_num(0) for gradient in gradients]


class _Range:
    """How far each entry of a site can fall and rise, with the other sites fixed.

    All entries are searched at once: the excess has a gradient in those that have gone too far.
    """

    def __init__(self, joint: PyroJoint, inside: Values, name: str, support: Constraint) -> None:
        self.joint, self.inside, self.name = joint, inside, name
        self.own: Bounds = bounds_of(support)
        self.map = biject_to(support)
        self.start = self.map.inv(inside[name])
        powers = 26 if self.own == (None, None) else 4  # Up to 1e15, or to a factor of e⁶⁴.
        self.steps = [4.0**power for power in range(powers)]
        self.edges = [self._edge(sign) for sign in (-1, 1)]

    def random_inside(self) -> Tensor:
        """A value between the edges, often near one."""
        value, noise = self.inside[self.name], torch.randn_like(self.start)
        far = self.map(self.start + noise * (1 + self.start.abs() * (len(self.steps) > 4)))
        edge = self.edges[0].where(noise < 0, self.edges[1])
        return torch.where(edge.isfinite(), value.lerp(edge, torch.rand_like(value)), far)

    def limit(self, side: int, others: Callable[[], Values]) -> Tensor | None:
        """The lower or upper edges, if they are the same whatever else changes, and final."""
        edge, sign, value = self.edges[side], 2 * side - 1, self.inside[self.name]
        exists = edge.isfinite()
        if not (exists.all() or (exists.any() and self.own[side] is not None)):
            return None
        margin = 1e-3 * (edge - value).abs() + 1e-5 * edge.abs()
        for _ in range(_CHECKS):
            values, some = others(), torch.rand_like(value) < 0.5
            for chosen in (exists & some, exists & ~some):
                near = edge + sign * torch.where(chosen, margin, -margin)
                if not self._measure(values, near.where(exists, values[self.name]))[1].equal(
                    chosen
                ):
                    return None
        for step in self.steps:
            beyond = self.map(self.map.inv(edge) + sign * step)
            if self._measure(self.inside, beyond.where(exists, value))[0] == 0:
                return None
        return edge

    def _measure(self, values: Values, own: Tensor) -> tuple[float, Tensor]:
        """The excess, and which of this site's entries cause it."""
        with torch.enable_grad():
            leaf = own.detach().requires_grad_()
            try:
                amounts = total_excess(self.joint, values | {self.name: leaf})
            except (ValueError, RuntimeError):  # Such as a factorisation, at an absurd value.
                return math.nan, torch.zeros_like(own, dtype=torch.bool)
            amount, (gradient,) = _with_gradient(amounts, [leaf])
        return amount, gradient != 0

    def _edge(self, sign: int) -> Tensor:
        good = self.inside[self.name]
        bad = torch.full_like(good, sign * math.inf)
        for step in self.steps:
            if not (is_open := bad.isinf()).any():
                break
            trial = self.map(self.start + sign * step).where(is_open, good)
            is_out = self._measure(self.inside, trial)[1]
            good, bad = good.where(is_out, trial), trial.where(is_out & is_open, bad)
        exists = bad.isfinite()
        for _ in range(_BISECTIONS):
            trial = ((good + bad) / 2).where(exists, self.inside[self.name])
            if not (exists & (trial != good) & (trial != bad)).any():
                break
            is_out = self._measure(self.inside, trial)[1]
            good, bad = good.where(is_out, trial), trial.where(is_out & exists, bad)
        return good.where(exists, bad)
