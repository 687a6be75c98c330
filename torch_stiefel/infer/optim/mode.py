"""`optimize`: the posterior mode of any Pyro model."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_stiefel._utils.modes import isolated
from torch_stiefel._utils.warnings import ConvergenceWarning, warn_and_note
from torch_stiefel.infer.density.checks import listed
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.optim.audit import choose_route, on_batch, route_passes
from torch_stiefel.infer.optim.centre import Centre
from torch_stiefel.infer.optim.lbfgs import History, Point, iterates
from torch_stiefel.infer.optim.objective import FILLER, Objective
from torch_stiefel.infer.optim.output import Output
from torch_stiefel.infer.optim.rows import TABLE
from torch_stiefel.infer.optim.scales import first_scales, refined_scales
from torch_stiefel.infer.optim.starts import optima
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.processes import Processes
from torch_stiefel.infer.results.labels import Labels
from torch_stiefel.infer.results.posterior import Posterior

_PATIENCE = (
    25  # Steps without a gain or a smaller gradient, after which rounding has the last word.
)
_FLAT_ENOUGH = 0.1  # The gradient at which a search that rounding has ended counts as converged.
_NUDGE, _SMALL_SITE = 0.05, 64
_FIRST_ROUND, _USUAL_STEPS = 16, 200
_CHECKED_POINTS, _EARLY_CHECK = 4, 200
_SHORT_WAY = 0.5  # A root mean square, in standard deviations.
_LONGEST_STEP = 2.0  # In a frame's chart, or in any coordinate of a constrained site.


@isolated
def optimize(
    model: Callable[..., object],
    *args: Any,
    tolerance: float | None = None,
    max_steps: int = 2000,
    seed: int | None = None,
    progress: bool = True,
    model_kwargs: Mapping[str, Any] | None = None,
    init: Mapping[str, Tensor] | None = None,
    num_starts: int = 0,
    keep: Collection[str] | None = None,
    distributed: bool = False,
    compile: bool | str = "auto",
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Posterior:
    """Find a local maximum of the posterior density by L-BFGS, in charts that follow it.

    The density is that of the sites' own values, against the uniform measure for frames and
    Lebesgue measure for the rest. No Jacobian enters, so flat priors give maximum likelihood.
    With subsampled plates, every gradient is a pass through all their batches.

    Args:
        model: A Pyro model. Discrete sites that are marked for enumeration are summed out.
        args: Its positional arguments.
        tolerance: Stop when no coordinate has a gradient above this, in nats per posterior standard
            deviation. By default 1e-7 in float64 and 1e-3 in float32.
        max_steps: Stop after this many L-BFGS steps in any case, with a `ConvergenceWarning`.
        seed: The same seed gives the same result. By default one is taken from torch's generator.
        progress: Show a progress bar.
        model_kwargs: The model's keyword arguments.
        init: Starting values for some sites. Other sites start at random.
        num_starts: First optimise roughly from this many starts, on the first batch, and go on
            from the best.
        keep: The sites to return; by default all.
        distributed: Run on all the ranks of `torch.distributed`. They share the batches of a
            ready model, and get the same result.
        compile: As in `infer.sample`. "auto" compiles the model only if the work ahead repays it.
        dims: Names for the sites' dimensions, as in `infer.sample`.
        coords: Labels along those.

    Returns:
        A `Posterior` of one chain of one draw. Its `info` has "converged", "num_steps",
        "log_density", "route", and "widths": rough standard deviations of the small sites.
    """
    settings = checked(
        tolerance=tolerance, max_steps=max_steps, seed=seed, num_starts=num_starts, compile=compile
    )
    labels = Labels(dims, coords, partial(model, *args, **model_kwargs or {}))
    processes = Processes(distributed)
    objective = Objective(model, args, model_kwargs, processes, seed, with_jacobians=False)
    output, is_shown = Output(objective, keep, search=False), progress and not processes.rank
    output.storage(1)
    if tolerance is None:
        settings["tolerance"] = tolerance = 1e-7 if _rounding_unit(objective) < 1e-10 else 1e-3
    with objective.running():
        (start,) = objective.starts(_best_of(objective, init or {}, num_starts), 1)
        batches = math.prod(-(-size // length) for size, length in objective.plates.plates.values())
        work = batches * min(_USUAL_STEPS, max_steps)
        choose_route(objective, start, 1, compile=compile, gradients=work, progress=is_shown)
        # Each failure leads to a slower route, and the model's own code never fails.
        found = None
        while found is None:
            found = _search(objective, start, tolerance, max_steps, is_shown)
        top, scales, info = found
        samples, info["widths"] = _values_and_stds(objective, output, top, scales)
        if not info["converged"]:
            warn_and_note(
                info, _why_unsettled(objective, output, top, scales, info), ConvergenceWarning
            )
    return labels.attach(output.posterior(samples, "map", settings | info, info["converged"]))


def _why_unsettled(
    objective: Objective, output: Output, top: Centre, scales: Tensor, info: dict[str, Any]
) -> str:
    ending = f"The search for the mode ended after {info['num_steps']} steps"
    if objective.density.may_have_walls and not objective.rows:
        offsets = _offsets(scales)
        nearby = output.values(top, top.position + torch.cat([offsets, -offsets]), None)
        if walls := objective.density.walls_at(nearby)[1]:
            return (
                f"{ending} at the edge of the support of {listed(walls)}, which it cannot follow, "
                "so this may not be the mode. Use infer.sample."
            )
    return (
        f"{ending} with a gradient of {info['slope']:.2g} nats per standard deviation. Raise "
        "max_steps, use float64, or check that the density is bounded: one that grows as a scale "
        "shrinks has no mode."
    )


def _best_of(objective: Objective, init: Mapping[str, Tensor], count: int) -> Mapping[str, Tensor]:
    """The best of the optima on the first batch. It says nothing of a plate's other rows."""
    if not count:
        return init
    in_rows = objective.rows.shapes() if objective.rows else {}
    best = optima(objective.density, {k: x for k, x in init.items() if k not in in_rows}, count)[0]
    return {**init, **{name: x[0] for name, x in best.items() if name not in in_rows}}


def _values_and_stds(
    objective: Objective, output: Output, top: Centre, scales: Tensor
) -> tuple[Values, dict[str, Any]]:
    """The aligned mode as one draw, and how far a standard deviation moves each small site."""
    tables = top.values[TABLE].expand(2, -1, -1) if objective.rows else None
    top = top.within(objective.space)
    nudge = scales[: top.space.size] * top.by_site(lambda site: 0.0 if site.frames else _NUDGE)
    values = output.values(top, torch.stack([top.position, top.position + nudge]), tables)
    samples = output.aligned({name: x[None] for name, x in values.items()})
    stds = {
        site.name: (samples[site.name][0].diff(dim=0)[0].abs() / _NUDGE).tolist()
        for site in top.space.sites
        if not site.frames and site.shape.numel() <= _SMALL_SITE and site.name != FILLER
    }
    return {name: x[:, :1].clone() for name, x in samples.items()}, stds


def _offsets(scales: Tensor) -> Tensor:
    return scales * scales.new_empty(_CHECKED_POINTS, len(scales)).normal_()


def _search(
    by_batch: Objective, centre: Centre, tolerance: float, max_steps: int, is_shown: bool
) -> tuple[Centre, Tensor, dict[str, Any]] | None:
    """Maximise in rounds of doubling length, each in the charts and the units of its own start.

    The result is None if the route has turned out to differ from the model.
    """
    objective, bar = by_batch.with_table(), tqdm(desc="Mode", disable=not is_shown)
    scales, step, record, is_checked = first_scales(objective, centre, {}), 0, _Record(), False

    def passes() -> bool:
        indices = objective.indices(1)
        positions = on_batch(by_batch, centre.position + _offsets(scales), indices)
        return route_passes(by_batch, centre, positions, indices)

    def evaluate(white: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = objective.whole(centre)(
            (centre.position + scales * white.to(scales))[None]
        )
        return objective.average(density[0]), scales * objective.average(gradient[0].double())

    origin = torch.zeros_like(scales, dtype=torch.float64)
    history = History(origin)
    while True:
        point = Point(origin, *evaluate(origin))
        rounding = _likely_error(objective, centre, point.log_density)
        is_stuck = not record.is_beaten_by(point, rounding)
        if record.norm <= tolerance or step >= max_steps or is_stuck:
            break
        if step >= _EARLY_CHECK and not is_checked and not (is_checked := passes()):
            return None
        longest = _LONGEST_STEP / scales.where(centre.reach().isfinite(), 0).double()
        path = iterates(evaluate, point, longest, rounding, history)
        within, last_progress = _Record(), step
        for point in islice(path, min(max(_FIRST_ROUND, step), max_steps - step)):
            step += 1
            bar.update()
            if within.is_beaten_by(point, rounding):
                last_progress = step
            if within.norm <= tolerance or step - last_progress >= _PATIENCE:
                break
        centre = centre.moved(scales * point.position.to(scales))
        # After a short way the curvature is the same, unless it has led nowhere.
        if (
            not 0 < point.position.square().mean() < _SHORT_WAY**2
            or step - last_progress >= _PATIENCE
        ):
            scales, history = refined_scales(objective, centre, scales), History(origin)
    bar.close()
    if not passes():
        return None
    converged = record.norm <= tolerance or (is_stuck and record.norm < _FLAT_ENOUGH)
    info = {"converged": converged, "num_steps": step, "slope": record.norm}
    return centre, scales, info | {"log_density": point.log_density.item()}


class _Record:
    """The highest density and the least gradient so far, and the latest gradient's `norm`."""

    height, least_norm, norm = -math.inf, math.inf, math.inf

    def is_beaten_by(self, point: Point, rounding: float) -> bool:
        height, self.norm = torch.stack([point.log_density, point.gradient.abs().max()]).tolist()
        is_beaten = height > self.height + rounding or self.norm < 0.9 * self.least_norm
        if is_beaten:
            self.height, self.least_norm = height, self.norm
        return is_beaten


def _likely_error(objective: Objective, centre: Centre, density: Tensor) -> float:
    """Rounding a frame takes it off the manifold, where the density is steepest."""
    vectors = centre.flattened(centre.position[None])[0]
    swing = (objective.target(centre, 0).evaluate(vectors, False)[1] * vectors).abs().sum()
    size = density.abs() + objective.average(swing.double()) + len(centre.position)
    return 8 * _rounding_unit(objective) * size.item()


def _rounding_unit(objective: Objective) -> float:
    return max(torch.finfo(site.dtype).eps for site in objective.space.sites)
