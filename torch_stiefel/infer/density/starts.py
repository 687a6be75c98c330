"""Where chains start: at random, at given values, or at the best of several optima."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor

from torch_stiefel.constraints import require_frames
from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.infer.density.checks import listed
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.sites import Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.density.walls import step_inside

_MAX_ATTEMPTS = 100
_RADIUS = 2.0
# Behind a factor of −∞, starts are sought in batches until either limit is reached.
_MOST_STARTS, _MOST_SECONDS = 2**20, 20.0
_FIRST_BATCH, _MOST_ENTRIES, _QUICK_RUN = 64, 2**16, 0.01


def starting_positions(
    model: Callable[[], object], space: Space, init: Mapping[str, Tensor], count: int
) -> Tensor:
    """`count` positions with a finite density and gradient, random but for the sites in `init`."""
    init = _checked(space, init, count)
    target = Target(space, PyroJoint(model, space, vectorised=False))
    if len(init) == len(space.sites) and not any(value.stride(0) for value in init.values()):
        return _start(target, {name: x[0] for name, x in init.items()}).repeat(count, 1)
    rows = ({name: value[index] for name, value in init.items()} for index in range(count))
    return torch.cat([_start(target, given) for given in rows])


def _start(target: Target, given: Values) -> Tensor:
    space, is_random = target.space, len(given) < len(target.space.sites)
    is_free = torch.cat(
        [
            torch.full((size,), site.name not in given, device=space.device)
            for site, size in zip(space.sites, space.sizes, strict=True)
        ]
    )
    tried = 0
    for attempt in range(_MAX_ATTEMPTS if is_random else 1):
        position, tried = position_of(target.joint.model, space, given), tried + 1
        if space.bounded and attempt % 20 == 0:
            position = step_inside(target, position, is_free)
        density, gradient = target(position)
        if density.isfinite() and gradient.isfinite().all():
            return position
        if is_random and density.isneginf() and space.factors:
            walls = sites_without_density(target, position)
            if walls and set(walls) <= space.factors:
                found, tried = _allowed_position(target, position, is_free)
                if found is not None:
                    return found
                break
    # If the model raised, its own error says most.
    target.joint.evaluate(target.mapped(position), vectorised=False)
    walls = sites_without_density(target, position)
    where = f"at any of {tried} random starts" if is_random else "at init"
    remedy = "Look for NaN or impossible values in the data"
    if set(walls) & space.bounded:
        remedy = f"The values of {listed(walls)} lie outside their support. Check the data"
    elif walls:
        remedy = f"The density of {listed(walls)} is zero there. Check that it can be met"
    raise ValueError(
        f"The log density or its gradient is not finite {where}. {remedy}, or pass better "
        "starting values as init."
    )


def sites_without_density(target: Target, position: Tensor) -> list[str]:
    """Those whose terms are −∞ at `position` (1, size)."""
    run = target.joint.run({name: x[0] for name, x in target.mapped(position).items()})
    return [node["name"] for node, term in run.terms if term.isneginf().any()]


def _allowed_position(target: Target, kept: Tensor, is_free: Tensor) -> tuple[Tensor | None, int]:
    """A random position in a small allowed region, and how many were tried."""
    space, deadline = target.space, time.process_time() + _MOST_SECONDS
    joint = PyroJoint(target.joint.model, space, vectorised=True)
    tried, at_once = 0, _FIRST_BATCH
    while tried < _MOST_STARTS and (began := time.process_time()) < deadline:
        count = max(_FIRST_BATCH, min(tried, _MOST_ENTRIES // space.size))
        parts = [_random_coordinates(site, space.device, count) for site in space.sites]
        positions, tried = space.join(parts).where(is_free, kept), tried + count
        with contextlib.suppress(torch.linalg.LinAlgError):
            is_allowed = joint.log_density(target.mapped(positions), at_once).isfinite()
            for position in positions[is_allowed]:
                if target(position[None])[1].isfinite().all():
                    return position[None], tried
        if (time.process_time() - began) * at_once / count < _QUICK_RUN:  # So it is small, too.
            at_once = min(2 * at_once, count)
    return None, tried


def position_of(model: Callable[[], object], space: Space, given: Mapping[str, Tensor]) -> Tensor:
    """The position (1, size) of the given values, with random coordinates for the other sites."""
    sites = {site.name: site for site in space.sites}
    coordinates = {}

    def place(node: Any) -> Tensor:
        site = sites.get(node["name"])
        if site is None:  # It is discrete, or one that the target will report.
            return node["fn"].sample()
        support = node["fn"].support
        if site.name in given:
            if not support.check(given[site.name]).all():
                raise ValueError(f"init[{site.name!r}] is outside the support {support}.")
            if not (allowed := site.within_limits(support)).check(given[site.name]).all():
                raise ValueError(
                    f"init[{site.name!r}] puts data outside their support. It must be in {allowed}."
                )
            x = site.coordinates_of(support, given[site.name])
        else:
            x = _random_coordinates(site, space.device)
        coordinates[site.name] = x
        return site.transform(x) if site.transform else site.mapped_into(support, x)[0]

    try:
        with poutine.block(), InitMessenger(place):
            model()
    except torch.linalg.LinAlgError:
        pass  # The target will find this position undefined.
    for site in space.sites:
        if site.name not in coordinates:
            coordinates[site.name] = _random_coordinates(site, space.device)
    return space.join([coordinates[site.name][None] for site in space.sites])


def _random_coordinates(site: Site, device: torch.device, *batch: int) -> Tensor:
    like: dict[str, Any] = {"dtype": site.dtype, "device": device}
    if site.frames is None or site.transform is None:
        return torch.empty((*batch, *site.coordinate_shape), **like).uniform_(-_RADIUS, _RADIUS)
    if getattr(site.transform, "base", None) is None:
        noise = torch.randn((*batch, *site.shape), **like)
        return site.transform.inv(uniform_frames(noise, site.frames.special))
    # The user has said where the mass is: start well within the chart's own spread.
    return 0.1 * torch.randn((*batch, *site.coordinate_shape), **like) / site.frames.n**0.5


def _checked(space: Space, init: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    sites = {site.name: site for site in space.sites}
    checked = {}
    for name, value in init.items():
        if name not in sites:
            raise ValueError(
                f"init names {name!r}, but the continuous latent sites are {list(sites)}."
            )
        site = sites[name]
        value = torch.as_tensor(value, dtype=site.dtype, device=space.device).detach()
        if value.shape not in (site.shape, (count, *site.shape)):
            raise ValueError(
                f"init[{name!r}] must have shape {tuple(site.shape)}, or {(count, *site.shape)} "
                f"for one value a start, but has {tuple(value.shape)}."
            )
        if site.frames:
            require_frames(f"init[{name!r}]", value, site.frames)
        checked[name] = value.expand(count, *site.shape)
    return checked
