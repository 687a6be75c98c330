"""Faults of a model that would spoil a fit without a word, each traced to the site at fault."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.distributions import identity_transform

from torch_stiefel._utils.warnings import ApproximationWarning, ConvergenceWarning, warn
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values

_GROUPS = 6  # Sites are first tested in this many groups, so a long model takes few runs.
_STEP = {torch.float32: 1e-2, torch.float64: 1e-4}
_RAYS_PER_SITE = 16


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return ", ".join(map(repr, names[:4])) + more


def warn_of_parameters(space: Space) -> None:
    """No engine here moves a `pyro.param`, though Pyro's SVI would."""
    if space.parameters:
        warn(
            f"The model has the pyro.param {listed(space.parameters)}, which this fit holds at its "
            "present value. To learn it, give it a prior with pyro.sample or PyroSample, or use "
            "Pyro's SVI. If it is meant to be fixed, use a tensor that requires no gradient.",
            ApproximationWarning,
        )


def warn_of_cut_gradients(target: Target, position: Tensor) -> None:
    """Compare the model's own gradient at `position` (1, size) with differences, site by site."""
    space, joint = target.space, target.joint
    gradients = joint(target.mapped(position))[1]
    index = torch.arange(space.size, dtype=position.dtype, device=position.device)
    directions = space.split((1 + 0.5 * (1 + index).square().sin())[None])

    def ends(groups: list[list[int]], shrink: float) -> Values:
        """The values after a step up in each group of sites, and then after a step down."""
        steps = [
            [
                x * (k in group) * shrink * _STEP[site.dtype]
                for k, (site, x) in enumerate(zip(space.sites, directions, strict=True))
            ]
            for group in groups
        ]
        step = torch.cat([space.join(parts) for parts in steps])
        return target.mapped(torch.cat([position + step, position - step]))

    def span(x: Tensor) -> Tensor:
        return torch.sub(*x.reshape(len(x), x[0].numel()).chunk(2)).double()

    def differences(given: Values) -> tuple[Tensor, Tensor]:
        """For each group: by how much the density's rise misses the gradient's, and its noise."""
        found = joint.in_batches(partial(_terms, joint), given)
        rises = span(found["terms"])
        parts = [span(x) @ gradients[name].flatten().double() for name, x in given.items()]
        expected = torch.stack(parts).sum(0)
        rounding = found["rounding"][: len(rises)]
        # A term that did not change has no noise, unless rounding has swallowed the whole step.
        noise = (rounding * (rises != 0)).sum(1) + expected.abs().minimum(rounding.sum(1))
        return rises.sum(1) - expected, noise + 0.02 * rises.abs().sum(1)

    def failing(groups: list[list[int]]) -> list[list[int]]:
        miss, noise = differences(ends(groups, 1.0))
        if not (is_off := miss.abs() > noise).any():
            return []
        # A miss that comes of curvature or a jump does not shrink in step with the step.
        near = ends(groups, 1 / 3)
        is_off &= (3 * differences(near)[0] - miss).abs() < 0.2 * miss.abs()
        # One that comes of a kink may, but then the gradient changes by enough to explain it.
        bend = sum((span(x) * span(near[name])).abs().sum(1) for name, x in joint(near)[1].items())
        is_off &= miss.abs() / 3 > bend
        return [group for group, off in zip(groups, is_off.tolist(), strict=True) if off]

    def split(sites: list[int]) -> list[list[int]]:
        return [sites[start::_GROUPS] for start in range(min(_GROUPS, len(sites)))]

    try:
        groups = failing(split(list(range(len(space.sites)))))
        while any(len(group) > 1 for group in groups):
            groups = failing([part for group in groups[:_GROUPS] for part in split(group)])
    except (torch.linalg.LinAlgError, ValueError):  # A step left the model's domain.
        return
    if groups:
        warn(
            f"The log density depends on {listed([space.sites[k].name for (k,) in groups])} in a "
            "way that autograd cannot follow, so chains mix slowly, and variational fits and modes "
            "are wrong. Do not assign a draw to a layer's weight: use torch.func.functional_call "
            "or a PyroSample. Build tensors from draws with torch.stack, not torch.tensor, and "
            "avoid .item(), .numpy() and .detach().",
            ConvergenceWarning,
        )


def _terms(joint: PyroJoint, given: Values) -> Values:
    run = joint.run(given)
    terms, like = run.log_densities() + run.jacobians, next(iter(given.values()))
    least = max(torch.finfo(x.dtype).eps for x in given.values())
    errors = [8 * max(torch.finfo(x.dtype).eps, least) * (1 + x.abs()).sum() for x in terms]
    return {
        "terms": torch.stack([x.sum(dtype=torch.float64).to(like.device) for x in terms]),
        "rounding": torch.stack([x.to(like.device, torch.float64) for x in errors]),
    }


def unpinned_sites(target: Target, position: Tensor) -> list[str]:
    """The sites with flat priors in which the density never falls, on some ray from `position`.

    The rays are some coordinate axes, and the one that scales all these sites up together, as when
    a covariate separates two classes. A direction such as a − b, where a + b is seen, is missed.
    """
    space = target.space
    indices = space.split(torch.arange(space.size, device=position.device).to(position)[None])
    rays: list[tuple[list[str], Tensor, int]] = []
    outward, real = torch.zeros_like(position), list[str]()
    for site, index in zip(space.sites, indices, strict=True):
        if not site.is_flat:
            continue
        entries, is_real = index.flatten().long(), site.transform == identity_transform
        for entry in entries[:: -(-len(entries) // _RAYS_PER_SITE) or 1].split(1):
            axis = torch.zeros_like(position).index_fill_(1, entry, 1)
            rays += [([site.name], sign * axis, 45 if is_real else 3) for sign in (1, -1)]
        if is_real:
            outward[:, entries], real = position[:, entries], [*real, site.name]
    if outward.any():
        rays.append((real, outward / outward.abs().max(), 45))
    if not rays:
        return []

    def densities(points: Tensor) -> Tensor:
        return torch.cat([target(some)[0] for some in points.split(16)])

    (start,) = densities(position)
    ends = densities(torch.cat([position + 4.0**power * ray for _, ray, power in rays]))
    found: list[str] = []
    for (names, ray, power), end in zip(rays, ends, strict=True):
        if end >= start - _slack(start) and not set(names) & set(found):
            lengths = 4 ** torch.arange(-3, power + 1).to(position)[:, None]
            path = densities(position + lengths * ray)
            peak = path.cummax(0).values
            # Far from the posterior, rounding could hide the fall along a log scale.
            if (path >= peak - _slack(peak)).all() and _slack(peak[-1]) < 5:
                found += names
    return found


def _slack(log_density: Tensor) -> Tensor:
    return 1e-3 + 1e-5 * log_density.abs()


def unpinned_message(names: Sequence[str], is_sure: bool = True) -> str:
    """What to tell the user of such sites."""
    finding = "the data do not pin" if is_sure else "the data may not pin"
    return (
        f"The prior of {listed(names)} is flat, and {finding} it down, which leaves the posterior "
        "improper. Give it a proper prior, such as a wide normal or half-normal."
    )
