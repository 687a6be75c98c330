"""A start from a short, rough fit in which the nodes' positions need not be orthonormal.

A spectrum is a poor guess at a sparse network's positions, and from a poor guess a variational fit
loses components. Here each position is an independent normal with a learnt variance for each
component, which is nearly the uniform frame's model and much easier to maximise. The prior's weight
rises slowly, so that components grow before they must pay for themselves. Spare components of both
signs compete at first, and take the place of any that die. The count of steps is fixed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import trange

from torch_stiefel.infer.density.prior_gradients import prior_terms
from torch_stiefel.infer.density.tuned import JointDensity, Values
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models.networks.joint import Joint
from torch_stiefel.models.networks.likelihood.batches import PairBatches
from torch_stiefel.models.networks.starts.coordinates import Coordinates

_STEPS, _ANNEALED_BY, _PRUNED_AT = 180, 55, 75
_FIRST_WEIGHT = 0.1
_RATE, _LAST_RATE = 0.07, 0.012
_MOMENTUM, _MEMORY = 0.8, 0.98
_CLOSE_CALL = 0.9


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
