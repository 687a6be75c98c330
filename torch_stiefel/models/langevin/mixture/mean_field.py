"""Coordinate-ascent variational inference for the truncated stick-breaking mixture.

The factors of the assignments, the sticks and each G are exact: categorical, Beta and matrix
Langevin. That of the coordinates of each κ is a diagonal Gaussian, integrated by 2p sigma points.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Beta
from tqdm.auto import tqdm

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel._utils.random import resolve_seed, seeded
from torch_stiefel._utils.warnings import ApproximationWarning, ConvergenceWarning, warn
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.hmc import Differentiated
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.results.archive import PathLike
from torch_stiefel.infer.results.checkpoint import CheckpointFile, run_steps
from torch_stiefel.infer.results.identity import fingerprint, same_fingerprint
from torch_stiefel.infer.results.memory import check_draws_fit
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin.family import distribution_type
from torch_stiefel.models.langevin.mixture.clusters import Clustering, with_unseen_cluster
from torch_stiefel.models.langevin.mixture.partitions import count_clusters
from torch_stiefel.special.spectral import decompose

_STEPS_PER_ROUND = 4
_MERGES_TRIED = 3
_LEAST_COUNT = 0.02
_DAMPING = 0.7


class Approximation(NamedTuple):
    """Clusters are in descending size. `mean` and `scale` have one row if κ is shared."""

    responsibilities: Tensor  # (K, N)
    mean: Tensor  # (K, p)
    scale: Tensor  # (K, p)
    elbo: float = -math.inf

    def select(self, rows: Tensor, shared: bool) -> "Approximation":
        factors = (self.mean, self.scale) if shared else (self.mean[rows], self.scale[rows])
        return Approximation(self.responsibilities[rows], *factors)

    def sigma_points(self) -> Tensor:
        """Shape (2, p, K, p): on either side of the mean along each coordinate."""
        p = self.mean.shape[-1]
        offsets = p**0.5 * identity_like(self.mean, p).unsqueeze(1) * self.scale
        return torch.stack([self.mean + offsets, self.mean - offsets])


def _sticks(counts: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    return 1 + counts, alpha + (counts.sum() - counts.cumsum(0)).clamp(min=0)


def _frame_parameters(problem: Clustering, state: Approximation) -> tuple[Tensor, Tensor]:
    """Of each G's factor, and the weighted sums of the frames, both (K, n, p)."""
    kappa = problem.data.family.concentration(state.sigma_points()).mean((0, 1))
    sums = torch.tensordot(state.responsibilities, problem.data.frames, 1)
    return sums * kappa.unsqueeze(-2), sums


def _improve(problem: Clustering, state: Approximation) -> Approximation:
    """Update every factor once. The bound is that of the new factors."""
    family, frames, alpha = problem.data.family, problem.data.frames, problem.alpha
    counts, order = state.responsibilities.sum(-1).sort(descending=True)
    state = state.select(order[counts > _LEAST_COUNT], problem.shared)
    counts, (parameter, sums) = state.responsibilities.sum(-1), _frame_parameters(problem, state)
    # One gradient of the normaliser gives both the mean and the entropy of each G.
    left, sizes, right = decompose(parameter, family.special)
    normalizer, lengths = Differentiated(family.log_normalizer)(sizes)
    frame = left * lengths.unsqueeze(-2) @ right.mT
    entropy = normalizer.sum() - (sizes * lengths).sum()

    log_density = problem.conditional(*problem.pool(counts, (frame * sums).sum(-2)))
    gradients = Differentiated(log_density).gradient(state.sigma_points())
    gradient, spacing = gradients.mean((0, 1)), 2 * family.p**0.5 * state.scale
    curvature = (gradients[1] - gradients[0]).diagonal(0, 0, 2) / spacing
    # Below its mode the density of log κ is not concave, so the step is held to unit length.
    precision = curvature.maximum(gradient.abs()).clamp(min=0.1)
    scale = (state.scale * precision.rsqrt()).sqrt()
    state = state._replace(mean=state.mean + _DAMPING * gradient / precision, scale=scale)

    points, (ones, rest) = state.sigma_points(), _sticks(counts, alpha)
    kappa = family.concentration(points)
    log_broken, log_left = (x.digamma() - (ones + rest).digamma() for x in (ones, rest))
    offset = log_broken + log_left.cumsum(0) - log_left - family.log_normalizer(kappa).mean((0, 1))
    parameter = frame * kappa.mean((0, 1)).unsqueeze(-2)
    scores = torch.addmm(offset.unsqueeze(-1), parameter.flatten(1), frames.flatten(1).mT)
    evidence = scores.logsumexp(0)
    of_sticks = math.log(alpha) + (alpha - 1) * log_left + Beta(ones, rest).entropy()
    entropy = entropy + (scale.log() + math.log(2 * math.pi * math.e) / 2).sum()
    elbo = evidence.sum() + of_sticks.sum() + family.log_prior(points).mean((0, 1)).sum() + entropy
    return state._replace(responsibilities=(scores - evidence).exp(), elbo=float(elbo))


def _refine(problem: Clustering, state: Approximation) -> Approximation:
    for _ in range(_STEPS_PER_ROUND):
        state = _improve(problem, state)
    return state


def _merges(state: Approximation, shared: bool) -> list[Approximation]:
    """The state with each of its most overlapping pairs of clusters made one."""
    unit = torch.nn.functional.normalize(state.responsibilities, dim=-1)
    pairs = torch.triu_indices(len(unit), len(unit), 1, device=unit.device)
    chosen = (unit @ unit.mT)[pairs[0], pairs[1]].argsort(descending=True)[:_MERGES_TRIED]
    slots, merged = torch.arange(len(unit), device=unit.device), []
    for kept, absorbed in pairs.mT[chosen].tolist():
        merged.append(state.select(slots[slots != absorbed], shared))
        merged[-1].responsibilities[kept] += state.responsibilities[absorbed]
    return merged


def ascend(
    problem: Clustering, max_clusters: int, tolerance: float, state: Approximation | None = None
) -> Iterator[tuple[Approximation, bool]]:
    """The factors after each round, and whether the bound has settled, which ends the rounds.

    Coordinate ascent alone leaves a large cluster shared among several components almost for ever,
    so each round also tries merges, and keeps one that does better after equally many updates.
    """
    if state is None:
        start = {name: x[0] for name, x in problem.start(1, max_clusters).items()}
        members = torch.nn.functional.one_hot(start["labels"], max_clusters).mT.double()
        counts = members.sum() if problem.shared else members.sum(-1, keepdim=True)
        scale = problem.data.family.rough_scale(start["position"], counts)
        state = _refine(problem, Approximation(members, start["position"], scale))
    settled = False
    while not settled:
        previous, state = state, _refine(problem, state)
        trials = (_refine(problem, merged) for merged in _merges(previous, problem.shared))
        better = next((trial for trial in trials if trial.elbo > state.elbo), None)
        settled = better is None and abs(state.elbo - previous.elbo) < tolerance
        state = better or state
        yield state, settled


def sample_mean_field(problem: Clustering, state: Approximation, num_samples: int) -> Values:
    """Draws shaped (1, num_samples, ...) of the weights, G, κ and the assignments."""
    broken = Beta(*_sticks(state.responsibilities.sum(-1), problem.alpha)).sample((num_samples,))
    left = torch.nn.functional.pad((1 - broken).cumprod(-1)[:, :-1], (1, 0), value=1.0)
    noise = state.mean.new_empty(num_samples, *state.mean.shape).normal_()
    assignments = torch.cat(
        [
            block.multinomial(num_samples, replacement=True).int()
            for block in state.responsibilities.mT.split(2**14)
        ]
    )
    frames = distribution_type(problem.data.family.special)(_frame_parameters(problem, state)[0])
    samples = {
        "assignments": assignments.mT,
        "weights": broken * left,
        "frame": frames.sample((num_samples,)),
        "concentration": problem.data.family.concentration(state.mean + state.scale * noise),
    }
    return {name: value.unsqueeze(0) for name, value in samples.items()}


@validation_off()
def fit_mean_field(
    problem: Clustering,
    max_clusters: int,
    *,
    num_samples: int = 200,
    max_steps: int = 200,
    tolerance: float = 0.02,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 10,
    seed: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Draws of every site from the best factors found."""
    checked(num_samples=num_samples, max_steps=max_steps, checkpoint_every=checkpoint_every)
    settings = checked(tolerance=tolerance, seed=seed) | {"max_clusters": max_clusters}
    frames, file, state = problem.data.frames, None, None
    check_draws_fit(
        {"assignments": 4 * len(frames) * num_samples}, frames.device, "Lower num_samples."
    )
    data, done, converged = list(map(fingerprint, problem.identity())), 0, False
    if checkpoint is not None:
        file = CheckpointFile(checkpoint, "mixture checkpoint", settings, list(settings))
        if saved := file.fields:
            file.require(all(map(same_fingerprint, saved["data"], data)))
            state = Approximation(**file.group("factors", frames.device), elbo=saved["elbo"])
            done, converged = saved["done"], saved["converged"]
    seed = settings["seed"] = resolve_seed(settings["seed"])

    def rounds() -> Iterator[int]:
        nonlocal state, converged, done
        left = 0 if converged else max(0, max_steps - done)
        path = islice(ascend(problem, max_clusters, tolerance, state), left)
        for latest in tqdm(path, total=left, disable=not progress):
            (state, converged), done = latest, done + 1
            yield done

    def save() -> None:
        if file and state:
            factors = state._asdict()
            fields = {"elbo": factors.pop("elbo"), "done": done, "converged": converged}
            file.write(fields | {"data": data}, {"factors": factors})

    with seeded(seed):
        is_interrupted = run_steps(rounds(), checkpoint_every, save, lambda: state is not None)
    assert state
    if is_interrupted:
        warn(f"Interrupted: returning the fit after {done} rounds.", ConvergenceWarning)
    elif not converged:
        warn(f"The bound still moved after max_steps={max_steps}. Raise it.", ConvergenceWarning)
    if len(state.responsibilities) == max_clusters:
        warn(
            f"All max_clusters={max_clusters} components are in use, so the truncation shapes the "
            "result. Raise it.",
            ApproximationWarning,
        )
    with seeded(seed):
        samples = with_unseen_cluster(sample_mean_field(problem, state, num_samples))
    samples = {"num_clusters": count_clusters(samples["assignments"])} | samples
    info = {"seed": seed, "elbo": state.elbo, "converged": converged}
    return Posterior(problem.data.in_dtype(samples), method="vi", info=info)
