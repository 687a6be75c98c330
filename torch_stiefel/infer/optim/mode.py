"""The engine behind `fit(method="map")`."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import identity_transform
from tqdm.auto import tqdm

from torch_stiefel._modes import isolated
from torch_stiefel._random import resolve_seed, seeded
from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._warnings import ConvergenceWarning, warn
from torch_stiefel.infer.density.joint import PyroJoint
from torch_stiefel.infer.density.target import Target
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.lbfgs import Climber, Point, Tangents
from torch_stiefel.infer.optim.minibatches import Minibatches
from torch_stiefel.infer.optim.objective import Objective
from torch_stiefel.infer.optim.options import warn_of_one_component
from torch_stiefel.infer.optim.scales import refined_scales, site_scales
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.draws import Draws
from torch_stiefel.infer.results.posterior import Posterior

_PATIENCE = 25  # Steps without a gain or a flatter slope, after which rounding has the last word.
_FLAT_ENOUGH = 0.1  # The slope at which a search that rounding has ended counts as converged.
_FIRST_RESCALING = 16


@isolated
def find_mode(
    model: Callable[..., object],
    *args: Any,
    tolerance: float | None = None,
    max_steps: int = 2000,
    batches: Minibatches | None = None,
    seed: int | None = None,
    progress: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
    init: Mapping[str, Tensor] | None = None,
    num_starts: int = 0,
    keep: Collection[str] | None = None,
    distributed: bool = False,
) -> Posterior:
    """Find a local maximum of the posterior density by Riemannian L-BFGS.

    The density is that of the sites' own values, against the uniform measure for frames and
    Lebesgue measure for the rest. No Jacobian enters, so flat priors give maximum likelihood.

    Args:
        model: A Pyro model whose latent sites are continuous.
        args: Its positional arguments.
        tolerance: Stop when no coordinate has a slope above this, in nats per posterior standard
            deviation. By default 1e-7 in float64 and 1e-3 in float32.
        max_steps: Stop here in any case, with a `ConvergenceWarning`.
        batches: A source of batches, each passed to the model as `batch=`. Every gradient is a
            pass through them all.
        seed: The same seed gives the same result. By default one is taken from torch's generator.
        progress: Show a progress bar.
        model_kwargs: The model's keyword arguments.
        init: Starting values for some sites. Other sites start at random.
        num_starts: First optimise roughly from this many starts, on the first batch, and go on
            from the best.
        keep: The sites to return; by default all.
        distributed: Share each batch among the ranks of `torch.distributed`.

    Returns:
        A `Posterior` of one chain of one draw. Its `info` has "converged", "num_steps" and
        "log_density".
    """
    checked(max_steps=max_steps, num_starts=num_starts, tolerance=tolerance)
    processes = Processes(distributed)
    seed = processes.agree_on(resolve_seed(seed))
    with seeded(seed), torch.no_grad():
        objective = Objective(model, args, model_kwargs or {}, batches, processes, seed)
        wanted = Draws(objective.space, 1, 1, keep).wanted
        if tolerance is None:
            tolerance = 1e-7 if _rounding_unit(objective) < 1e-10 else 1e-3
        with (
            validation_off(),
            tqdm(desc="Mode", disable=not progress or processes.rank > 0) as bar,
        ):
            start = objective.start(init or {}, num_starts)
            top, info = _climb(objective, start, tolerance, max_steps, bar)
            values = objective.target(top, 0).values(top.position[None])
        samples = objective.aligned({name: x[None] for name, x in values.items()}, wanted)
    for site in objective.space.sites:
        warn_of_one_component(site.name, site.frames)
    if not info["converged"]:
        info["notes"] = [
            f"The search for the mode ended after {info['num_steps']} steps on a slope of "
            f"{info['slope']:.2g} nats per standard deviation. Raise max_steps, use float64, or "
            "check that the density is bounded: one that grows as a scale shrinks has no mode."
        ]
        warn(info["notes"][0], ConvergenceWarning)
    info |= {"seed": seed, "tolerance": float(tolerance), "max_steps": int(max_steps)}
    return Posterior(samples, method="map", dims=objective.tuned.dims, info=info)


def _climb(
    objective: Objective, start: Centre, tolerance: float, max_steps: int, bar: tqdm
) -> tuple[Centre, dict[str, Any]]:
    tangents = Tangents(start)
    climber = Climber(partial(_evaluate, objective, tangents), tangents)
    point = climber.evaluate(start)
    scales = refined_scales(objective, start, site_scales(objective, start), rounds=2)

    def steepest() -> float:
        return tangents.whitened(point.centre, point.gradient, scales).abs().max().item()

    slope = flattest = steepest()
    step, last_progress, next_rescaling, height = 0, 0, _FIRST_RESCALING, point.density
    while slope > tolerance and step < max_steps and step - last_progress < _PATIENCE:
        reached = climber.step(point, scales)
        if reached is None:
            break
        point, step = reached, step + 1
        slope = steepest()
        # The curvature at the start may be nothing like that at the top.
        if step == next_rescaling or slope <= tolerance:
            scales = refined_scales(objective, point.centre, scales, rounds=2)
            slope, flattest, next_rescaling = steepest(), math.inf, 2 * step
        if slope < 0.9 * flattest or point.density > height + point.rounding:
            flattest, height, last_progress = min(slope, flattest), point.density, step
        bar.update()
    converged = slope <= tolerance or (step < max_steps and slope < _FLAT_ENOUGH)
    info = {"converged": converged, "num_steps": step, "slope": slope}
    return point.centre, info | {"log_density": point.density}


def _evaluate(objective: Objective, tangents: Tangents, centre: Centre) -> Point:
    leaves = {name: x[None].detach().requires_grad_() for name, x in centre.values.items()}
    with torch.enable_grad():
        mapped = {
            site.name: (
                identity_transform if site.frames else site.transform or identity_transform
            )(leaves[site.name])
            for site in centre.space.sites
        }
    given = {name: x.detach() for name, x in mapped.items()}
    total, count = centre.position.new_zeros((), dtype=torch.float64), 0
    for target in objective.sweep(centre):
        density, gradients = _without_jacobians(target, given)
        flat = [density, *(gradients[name].double().flatten() for name in given)]
        total, count = total + torch.cat(flat), count + 1
    density, *parts = objective.average(total / count).split([1, *map(torch.numel, given.values())])
    in_values = [part.view_as(x).to(x.dtype) for part, x in zip(parts, given.values(), strict=True)]
    in_leaves = torch.autograd.grad(list(mapped.values()), list(leaves.values()), in_values)
    gradient = tangents.riemannian(
        centre, dict(zip(leaves, (g[0] for g in in_leaves), strict=True))
    )
    # Rounding a frame takes it off the manifold, in the direction where the density is steepest.
    swing = sum((g * x).abs().sum() for g, x in zip(in_values, given.values(), strict=True))
    value, size = torch.cat([density, density.abs() + swing + centre.space.size]).tolist()
    return Point(centre, value, gradient, 8 * _rounding_unit(objective) * size)


def _without_jacobians(target: Target, given: Values) -> tuple[Tensor, Values]:
    density, gradients = target.density(given, True)
    assert density is not None
    if not target.joint.unmapped:
        return density, gradients
    # Sites that are mapped during the run bring their Jacobians, which are all that a mask leaves.
    masked = PyroJoint(poutine.mask(target.joint.model, mask=False), target.space, False)
    jacobian, slopes = masked(given)
    return density - jacobian, {name: gradients[name] - slopes[name] for name in given}


def _rounding_unit(objective: Objective) -> float:
    return max(torch.finfo(site.dtype).eps for site in objective.space.sites)
