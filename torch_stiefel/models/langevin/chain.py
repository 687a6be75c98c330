"""The Markov chain of the Langevin model: G and H by Gibbs updates, then κ by a chosen one."""

import torch
from torch import Tensor

from torch_stiefel._warnings import ApproximationWarning, ConvergenceWarning, warn
from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.geometry.alignment import reorder_columns
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.models.langevin.kernels import Kernel, rough_scale
from torch_stiefel.models.langevin.options import ChainOptions
from torch_stiefel.models.langevin.orientation import Orientation
from torch_stiefel.models.langevin.problem import Problem
from torch_stiefel.models.langevin.updates import UPDATES, Direct, Marginal, Saddlepoint, Update
from torch_stiefel.special._exact import exact_reach

_FRAMES_AT_ONCE = 2**14


def run_chains(problem: Problem, method: str, options: ChainOptions) -> tuple[Values, Values, list]:
    """The float64 draws, the sampler's statistics, and notes for the summary."""
    (n, p), chains = problem.total.shape, options.num_chains
    sizes = {"frame": 8 * n * p * options.num_stored}
    check_draws_fit(sizes, problem.total.device, "Pass thin=k to keep every k-th draw.")
    position, frame, axes = problem.estimate()
    priors = [problem.frame_prior, *([] if problem.axes_prior is None else [problem.axes_prior])]
    orientation = Orientation(
        problem.total,
        frame.expand(chains, n, p),
        None if axes is None else axes.expand(chains, p, p),
        torch.cat(priors),
        exchangeable=problem.concentration is None,
    )
    if problem.concentration is not None:
        return _run_known(orientation, problem.concentration.expand(chains, p), options), {}, []

    scale = rough_scale(problem.coordinates.concentration(position), problem.size, n)
    start = position + 2 * scale * torch.randn_like(position.expand(chains, p))
    update, notes = _choose_update(problem, method, start)
    target = options.target_acceptance or update.target_acceptance
    kernel = Kernel(scale, options.num_warmup, target, options.seed)
    draws, acceptances, kappa = [], [], update.concentration
    for iteration, is_stored in options.iterations():
        if isinstance(update, Marginal):
            acceptance = update.move(kernel)
            draw = {"position": update.position}
        else:
            orientation.update(kappa)
            acceptance = update.step(kernel, orientation.alignment())
            kappa = update.concentration
            draw = _record(orientation, kappa)
        kernel.adapt(iteration, update.position, acceptance)
        if is_stored:
            draws.append(draw)
            acceptances.append(acceptance)
    samples, acceptance = _stack(draws), torch.stack(acceptances, 1)
    if isinstance(update, Marginal):
        samples = _with_frames(update, samples["position"])
    if stuck := int((acceptance.mean(1) < 0.05).sum()):
        warn(f"{stuck} of {chains} chains hardly moved. Give a longer warm-up.", ConvergenceWarning)
    return samples, {"acceptance": acceptance}, notes


def _choose_update(problem: Problem, method: str, start: Tensor) -> tuple[Update, list[str]]:
    (n, p), coordinates = problem.total.shape, problem.coordinates
    # Integrating G out needs the normaliser at N times κ, which only these shapes give cheaply.
    if method == "hmc" and problem.axes_prior is None and (n <= 3 or p == 1):
        return Marginal(coordinates, start, problem.size, problem.total, problem.frame_prior), []
    kind, notes = UPDATES[method], []
    if method == "asymptotic":
        notes = [
            f"Approximate: the asymptotic normaliser is biased unless every κ is far above {n}."
        ]
    elif kind is Direct and coordinates.concentration(start).sum(-1).max() > exact_reach(p, False):
        kind = Saddlepoint
        notes = [
            f"Approximate: the exact normaliser is out of reach for {p} columns at these "
            'concentrations, and a saddlepoint form stands in. method="exchange" is exact.'
        ]
    for note in notes:
        warn(note, ApproximationWarning)
    return kind(coordinates, start, n, problem.size), notes


def _run_known(orientation: Orientation, concentration: Tensor, options: ChainOptions) -> Values:
    draws = []
    for _, is_stored in options.iterations():
        orientation.update(concentration)
        if is_stored:
            draws.append(_record(orientation, concentration))
    return _stack(draws)


def _record(orientation: Orientation, concentration: Tensor) -> Values:
    if orientation.axes is None:
        return {"frame": orientation.frame, "concentration": concentration}
    order = orientation.labels.argsort(-1)
    return {
        "frame": reorder_columns(orientation.frame, order),
        "concentration": concentration.gather(-1, order),
        "axes": reorder_columns(orientation.axes, order),
    }


def _stack(draws: list[Values]) -> Values:
    return {name: torch.stack([draw[name] for draw in draws], 1) for name in draws[0]}


def _with_frames(update: Marginal, positions: Tensor) -> Values:
    """Put G back, with one exact draw for each κ."""
    kappa = update.coordinates.concentration(positions)
    frames = [
        MatrixLangevin(update.frame_parameter(batch), sampler="rejection").sample()
        for batch in kappa.flatten(0, 1).split(_FRAMES_AT_ONCE)
    ]
    return {"frame": torch.cat(frames).unflatten(0, kappa.shape[:2]), "concentration": kappa}
