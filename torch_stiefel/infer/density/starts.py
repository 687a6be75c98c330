"""Where chains start: at random, at given values, or at the best of several optima."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor

from torch_stiefel.constraints import require_frames
from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.sites import Site
from torch_stiefel.infer.density.space import Space
from torch_stiefel.infer.density.target import Target

_MAX_ATTEMPTS = 100
_RADIUS = 2.0


def starting_positions(
    model: Callable[[], object], space: Space, init: Mapping[str, Tensor], count: int
) -> Tensor:
    """`count` positions with a finite density and gradient, random but for the sites in `init`."""
    init = _checked(space, init, count)
    target = Target(space, PyroJoint(model, space, vectorised=False))
    is_random = len(init) < len(space.sites)
    positions = []
    for index in range(count):
        given = {name: value[index] for name, value in init.items()}
        for _ in range(_MAX_ATTEMPTS if is_random else 1):
            position = position_of(model, space, given)
            if all(part.isfinite().all() for part in target(position)):
                positions.append(position)
                break
        else:
            # If the model raised, its own error says most.
            target.joint.evaluate(target.mapped(position), vectorised=False)
            where = f"at any of {_MAX_ATTEMPTS} random starts" if is_random else "at init"
            raise ValueError(
                f"The log density or its gradient is not finite {where}. Look for NaN or "
                "impossible values in the data, or pass better starting values as init."
            )
    return torch.cat(positions)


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


def _random_coordinates(site: Site, device: torch.device) -> Tensor:
    if site.frames is None or site.transform is None:
        x = torch.empty(site.coordinate_shape, dtype=site.dtype, device=device)
        return x.uniform_(-_RADIUS, _RADIUS)
    if getattr(site.transform, "base", None) is None:
        noise = torch.randn(site.shape, dtype=site.dtype, device=device)
        return site.transform.inv(uniform_frames(noise, site.frames.special))
    # The user has said where the mass is: start well within the chart's own spread.
    x = torch.randn(site.coordinate_shape, dtype=site.dtype, device=device)
    return 0.1 * x / site.frames.n**0.5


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
