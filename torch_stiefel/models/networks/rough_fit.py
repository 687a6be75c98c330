"""A start from a short, rough fit in which the nodes' positions need not be orthonormal.

A spectrum is a poor guess at a sparse network's positions, and from a poor guess a variational fit
loses components. Here each position is an independent normal with a learnt variance for each
component, which is nearly the uniform frame's model and much easier to maximise. The prior's weight
rises slowly, so that components grow before they must pay for themselves. Spare components of both
signs compete at first, and take the place of any that die. The count of steps is fixed.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import vjp
from torch.distributions import Transform, biject_to
from tqdm.auto import trange

from torch_stiefel.infer.density.prior_gradients import prior_terms
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models.networks.joint import Joint
from torch_stiefel.models.networks.likelihood.batches import PairBatches
from torch_stiefel.models.networks.spectrum import Scores

_FIRST_LENGTH, _FIRST_STD = 0.3, 0.1
_FARTHEST = 3.0  # No node starts farther out than this many times the typical one.
_SPARES = 1
_STEPS, _ANNEALED_BY, _PRUNED_AT = 180, 55, 75
_FIRST_WEIGHT = 0.1
_RATE, _LAST_RATE = 0.07, 0.012
_MOMENTUM, _MEMORY = 0.8, 0.98
_CLOSE_CALL = 0.9


@dataclass
class Coordinates:
    """The means of all sites but the scales and variances, which follow from the rest.

    Attributes:
        parts: Positions (components, nodes) under their frame's name and the nodes' effects, each
            with its ".log_std"; then the other sites, unconstrained.
        signs: Of the components.
        covariates: For each site of coefficients, its covariates' means and standard deviations.
    """

    joint: Joint
    parts: Values
    signs: Tensor
    covariates: dict[str, tuple[Tensor, Tensor]]

    @classmethod
    def first(cls, joint: Joint) -> "Coordinates":
        network, predictor, outcome = joint.network, joint.predictor, joint.outcome
        scores, one = Scores(network, outcome), torch.ones((), **network._like)
        vectors, signs = _candidates(joint, scores)
        intercept = outcome._predictor_at(scores.mean * one)
        parts, tables = {}, {"coefficients": network.covariates}
        for axis in predictor.axes:
            side, size = predictor.sides[axis], network.shape[axis]
            positions = vectors[:, -size:] if axis else vectors[:, :size]
            for _ in range(3):
                typical = positions.square().mean(-1, True).sqrt().clamp(min=1e-20)
                positions = (positions / typical).clamp(-_FARTHEST, _FARTHEST)
            parts[side.frame] = _FIRST_LENGTH * positions
            if side.variance in joint.priors:
                means = scores.node_means()[axis].to(one)
                parts[side.effects] = (outcome._predictor_at(means) - intercept) / outcome._spread
            tables[side.coefficients] = predictor.node_covariates[axis]
        parts |= {f"{x}.log_std": (_FIRST_STD * one).log() + 0 * parts[x] for x in parts}
        parts["intercept"] = intercept / outcome._spread
        for name, value in outcome._first_values(one).items():
            parts[name] = biject_to(outcome._priors[name].support).inv(value)
        covariates = {}
        for name, table in tables.items():
            if table is not None:
                deviation, mean = torch.std_mean(table.flatten(0, -2), 0, correction=0)
                ends = 2 if predictor.is_symmetric and name != "coefficients" else 1
                covariates[name] = ends * mean, deviation.where(deviation > 0, 1 + mean.abs())
                parts[name] = torch.zeros_like(mean)
        return cls(joint, parts, signs, covariates)

    @property
    def frames(self) -> list[str]:
        return list(dict.fromkeys(side.frame for side in self.joint.predictor.sides))

    @property
    def random(self) -> list[str]:
        """The parts that have standard deviations."""
        return [name for name in self.parts if f"{name}.log_std" in self.parts]

    @property
    def fixed(self) -> list[str]:
        return [name for name in self.parts if name in self.joint.priors]

    def scales(self, squares: Values) -> Tensor:
        """The eigenvalues or singular values, from the positions' expected squared lengths."""
        first, second = (squares[side.frame][:, 0] for side in self.joint.predictor.sides)
        return self.joint.outcome._spread * self.signs * first.sqrt() * second.sqrt()

    def sites(self, noise: Values) -> Values:
        """What the likelihood takes, as one chain, for the means plus `noise`."""
        spread, values = self.joint.outcome._spread, self._small_sites()
        for name, offset in noise.items():
            drawn = self.parts[name] + offset
            values[name] = drawn.mT if name in self.frames else drawn.mul_(spread)
        values[self.joint.predictor.scales] = spread * self.signs
        return {name: value[None] for name, value in values.items()}

    def backward(self, grad_sites: Values) -> Values:
        """Gradients in the parts, from those in the `sites`."""
        spread = self.joint.outcome._spread
        gradients = {
            name: grad_sites[name][0].mT if name in self.frames else spread * grad_sites[name][0]
            for name in self.random
        }
        for name in self.fixed:
            gradient = grad_sites[name][0]
            if name in self.covariates:
                mean, deviation = self.covariates[name]
                gradient = (gradient - mean * grad_sites["intercept"]) * spread / deviation
            elif name == "intercept":
                gradient = gradient * spread
            else:
                gradient = vjp(self._map(name), self.parts[name], gradient)[1]
            gradients[name] = gradient
        return gradients

    def on_principal_axes(self) -> tuple["Coordinates", Tensor]:
        """The same mean predictor from orthogonal components, and their strengths, descending."""
        bases, roots = zip(
            *(torch.linalg.qr(self.parts[name].double().mT) for name in self.frames), strict=True
        )
        core = (roots[0] * self.signs) @ roots[-1].mT
        if len(bases) == 1:
            values, axes = torch.linalg.eigh(core)
            order = values.abs().argsort(descending=True)
            values, turns = values[order], [axes[:, order]]
        else:
            left, values, right = torch.linalg.svd(core)
            turns = [left, right.mT]
        parts, sizes = dict(self.parts), [len(basis) for basis in bases]
        for name, basis, root, turn in zip(self.frames, bases, roots, turns, strict=True):
            lengths = values.abs().sqrt() * (len(basis) ** 2 / (sizes[0] * sizes[-1])) ** 0.25
            change = (torch.linalg.pinv(root) @ (turn * lengths)).square().mT.to(self.signs)
            variances = change @ (2 * parts[f"{name}.log_std"]).exp()
            parts[name] = (basis @ (turn * lengths)).mT.to(self.signs).contiguous()
            parts[f"{name}.log_std"] = variances.clamp(min=1e-12).log() / 2
        signs = (1 - 2 * (values < 0)).to(self.signs)
        return replace(self, parts=parts, signs=signs), values.abs()

    def with_components(self, count: int) -> "Coordinates":
        """The first few components."""
        parts = {
            name: part[:count].clone() if name.partition(".")[0] in self.frames else part
            for name, part in self.parts.items()
        }
        return replace(self, parts=parts, signs=self.signs[:count])

    def on_manifold(self) -> tuple[Values, Values]:
        """The sites, and the large ones' standard deviations, from orthogonal components."""
        spread, values, stds, squares = self.joint.outcome._spread, self._small_sites(), {}, {}
        for side in dict.fromkeys(self.joint.predictor.sides):
            mean, std = self.parts[side.frame], self.parts[f"{side.frame}.log_std"].exp()
            squares[side.frame] = (mean.square() + std.square()).sum(-1, True)
            values[side.frame] = torch.linalg.qr(mean.double().mT)[0].to(mean)
            values[side.frame] *= 1 - 2 * ((values[side.frame] * mean.mT).sum(0) < 0).to(mean)
            stds[side.frame] = (std / squares[side.frame].sqrt()).mT
            if side.effects in self.parts:
                values[side.effects] = spread * self.parts[side.effects]
                stds[side.effects] = spread * self.parts[f"{side.effects}.log_std"].exp()
                moments = values[side.effects].square() + stds[side.effects].square()
                values[side.variance] = moments.mean()
        return values | {self.joint.predictor.scales: self.scales(squares)}, stds

    def _small_sites(self) -> Values:
        spread = self.joint.outcome._spread
        values = {"intercept": spread * self.parts["intercept"]}
        for name in self.fixed:
            if name in self.covariates:
                mean, deviation = self.covariates[name]
                values[name] = spread * self.parts[name] / deviation
                values["intercept"] = values["intercept"] - values[name] @ mean
            elif name != "intercept":
                values[name] = self._map(name)(self.parts[name])
        return values

    def _map(self, name: str) -> Transform:
        return biject_to(self.joint.outcome._priors[name].support)


def _candidates(joint: Joint, scores: Scores) -> tuple[Tensor, Tensor]:
    """Directions (candidates, nodes), for both sides in a row, and their signs."""
    network, rank = joint.network, joint.rank
    count = min(rank + _SPARES, *network.shape)
    vectors = scores.eigenpairs(count, by_degree=True)[1]
    positive, negative = count, 0
    if joint.predictor.is_symmetric:
        # A user's prior may exclude a sign.
        units = torch.tensor([[1.0], [-1.0]], **network._like).expand(-1, rank)
        allowed = joint.priors[joint.predictor.scales].support.check(units * 1e30).tolist()
        if allowed[0] == allowed[1]:
            negative = min(rank, network.n - count)
        elif allowed[1]:
            positive, negative = 0, count
    chosen = [*range(-1, -1 - positive, -1), *range(negative)]
    signs = torch.tensor([1.0] * positive + [-1.0] * negative, **network._like)
    return torch.as_tensor(vectors[:, chosen].T.copy(), **network._like), signs


class RoughFit(NamedTuple):
    """Values of all sites, the standard deviations of the large ones, and a doubt about signs."""

    values: Values
    stds: Values
    is_close_call: bool


def rough_fit(
    joint: Joint, batches: PairBatches | None, processes: Processes, progress: bool
) -> RoughFit:
    """It draws from torch's global generator, and all ranks must share that."""
    point, is_close_call = Coordinates.first(joint), False
    whole = joint.likelihood(None) if batches is None else None
    adam = _Adam()
    for step in trange(_STEPS, desc="Start", disable=not progress or processes.rank > 0):
        if step == _PRUNED_AT:
            point, strengths = point.on_principal_axes()
            signs, rank = point.signs, joint.rank
            rivals = strengths[rank:] * (signs[rank:] != signs[rank - 1])
            is_close_call = bool((rivals > _CLOSE_CALL * strengths[rank - 1]).any())
            point, adam = point.with_components(rank), _Adam()
        batch = None if batches is None else batches.draw(0, step, processes)
        likelihood = whole or joint.likelihood(batch)
        weight = min(1.0, _FIRST_WEIGHT + (1 - _FIRST_WEIGHT) * step / _ANNEALED_BY)
        gradients = _gradients(point, likelihood, weight, processes if batches else None)
        cooling = max(0.0, (step - _PRUNED_AT) / (_STEPS - _PRUNED_AT))
        adam.step(point.parts, gradients, _RATE * (_LAST_RATE / _RATE) ** cooling)
    return RoughFit(*point.on_principal_axes()[0].on_manifold(), is_close_call)


def _gradients(
    point: Coordinates, likelihood: JointDensity, weight: float, processes: Processes | None
) -> Values:
    """Of the ELBO in the point's parts, from one draw."""
    joint, parts = point.joint, point.parts
    stds = {name: parts[f"{name}.log_std"].exp() for name in point.random}
    noise = {name: torch.randn_like(std).mul_(std) for name, std in stds.items()}
    values = point.sites(noise)
    grad_sites = likelihood(values, False)[1]
    if processes and processes.count > 1:
        grad_sites = {name: grad_sites[name].contiguous() for name in sorted(grad_sites)}
        for gradient in grad_sites.values():
            torch.distributed.all_reduce(gradient)
            gradient /= processes.count
    for name in point.fixed:
        grad_sites[name] = grad_sites[name] + _prior_gradient(joint, name, values[name])
    gradients = point.backward(grad_sites)
    variances = {name: std.square_() for name, std in stds.items()}
    squares = {x: variances[x].addcmul(parts[x], parts[x]).sum(-1, True) for x in point.random}
    scales = point.scales(squares)
    grad_log_scales = scales * _prior_gradient(joint, joint.predictor.scales, scales[None])[0]
    for name in point.random:
        # The prior on the scales adds to that on the positions, whose lengths they are.
        strain = (
            grad_log_scales.unsqueeze(-1) * 2 / len(point.frames)
            if name in point.frames
            else 0 * grad_log_scales[0]
        )
        precision = weight * (parts[name].shape[-1] - strain).clamp(min=1) / squares[name]
        stretch = noise[name].mul_(gradients[name]).add_(weight)
        gradients[f"{name}.log_std"] = stretch.addcmul_(precision, variances[name], value=-1)
        gradients[name] = torch.addcmul(gradients[name], precision, parts[name], value=-1)
    return gradients


def _prior_gradient(joint: Joint, name: str, value: Tensor) -> Tensor:
    """Zero outside the support of a user's prior."""
    distribution = joint.priors[name]
    if name == joint.predictor.scales:  # There may be spare components.
        distribution = distribution.base_dist
        value = value.mT.expand(-1, joint.rank)
        return prior_terms(distribution, value, False)[1][:, :1].mT.nan_to_num(0.0, 0.0, 0.0)
    return prior_terms(distribution, value, False)[1].nan_to_num(0.0, 0.0, 0.0)


class _Adam:
    def __init__(self) -> None:
        self.count = 0
        self.moments: dict[str, Tensor] = {}

    def step(self, parts: Values, gradients: Values, rate: float) -> None:
        self.count += 1
        rate *= math.sqrt(1 - _MEMORY**self.count) / (1 - _MOMENTUM**self.count)
        for name, part in parts.items():
            if name not in self.moments:
                self.moments[name] = part.new_zeros(2, *part.shape)
            gradient = gradients[name].nan_to_num(0.0, 0.0, 0.0)
            mean, square = self.moments[name]
            mean.lerp_(gradient, 1 - _MOMENTUM)
            square.mul_(_MEMORY).addcmul_(gradient, gradient, value=1 - _MEMORY)
            part.addcdiv_(mean, square.sqrt().add_(1e-8), value=rate)
