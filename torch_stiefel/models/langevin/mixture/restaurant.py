"""The Markov chain of the Dirichlet process mixture, with all chains' clusters in one tensor.

Its state is the "labels" (chains, N), each cluster's "frame" (chains, K, n, p), and the "position"
of its κ, (chains, K, p), or (chains, 1, p) if that is shared. A slot may be empty.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.run import run_chains
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin.family import EXACT_UP_TO, distribution_type, metropolis
from torch_stiefel.models.langevin.mixture.clusters import Clustering, with_unseen_cluster
from torch_stiefel.models.langevin.mixture.split_merge import SplitMerge

_FIRST_CLUSTERS = 8
_CONCENTRATION_STEPS = 2
_JUMP_ROUNDS = 2
_LABEL_NOTE = "Clusters can change labels between draws: judge mixing by the label-free sites."
_CANDIDATES = 8  # New clusters are drawn so many a chain at once.


@validation_off()
def sample_restaurant(problem: Clustering, options: ChainOptions) -> Posterior:
    """Reassign every observation, try splits and merges, and update the clusters, over and over."""
    size, _, p = problem.data.frames.shape
    # Splits and merges forget G, so they need exact draws to follow them.
    jumps = [SplitMerge(problem)] * _JUMP_ROUNDS if size > 1 and p <= EXACT_UP_TO else []
    posterior = run_chains(
        "gibbs",
        options,
        start=lambda chains: _update_clusters(problem, problem.start(chains, _FIRST_CLUSTERS)),
        moves=[
            partial(reassign, problem, Anchor.at(problem.data.frames)),
            *jumps,
            partial(_update_clusters, problem),
        ],
        record=partial(_record, problem),
        data=problem.identity(),
        finish=with_unseen_cluster,
        judged=("num_clusters", "cluster_fit"),
    )
    posterior.info["notes"] = [_LABEL_NOTE]
    return posterior


def _update_clusters(problem: Clustering, state: Values) -> Values:
    """Put the clusters in descending size, drop the slots that no chain uses, and move G and κ."""
    family, position = problem.data.family, state["position"]
    counts, sums = problem.statistics(state["labels"], state["frame"].shape[1])
    order = counts.argsort(dim=-1, descending=True, stable=True)
    labels = order.argsort(-1).gather(1, state["labels"])
    chains = torch.arange(len(order), device=order.device).unsqueeze(-1)
    kept = chains, order[:, : int((counts > 0).sum(-1).max())]
    counts, sums, frame = counts[kept], sums[kept], state["frame"][kept]
    position, used = position if problem.shared else position[kept], counts > 0
    parameter = sums * family.concentration(position).unsqueeze(-2)
    frame[used] = family.redraw(frame[used], parameter[used])

    sizes, alignment = problem.pool(counts, (frame * sums).sum(-2))
    # Clusters come and go, so the step is set by their size and varied at random, not tuned.
    scale = (1 + sizes * family.most_information).rsqrt().unsqueeze(-1) * 2.4 / family.p**0.5

    def propose(position: Tensor) -> Tensor:
        step = scale * torch.empty_like(scale).uniform_(-0.7, 1).exp()
        return position + step * torch.randn_like(position)

    log_density = problem.conditional(sizes, alignment)
    position, _ = metropolis(log_density, position, propose, _CONCENTRATION_STEPS)
    kappa = family.concentration(position)
    normalizer = family.log_normalizer(kappa)
    fit = ((kappa * alignment).sum(-1) - sizes * normalizer).sum(-1)
    state = {"labels": labels, "frame": frame, "position": position, "counts": counts}
    return state | {"log_normalizer": normalizer, "cluster_fit": fit}


def _record(problem: Clustering, state: Values) -> Values:
    counts = state["counts"]
    sites = {
        "num_clusters": (counts > 0).sum(-1),
        "cluster_fit": state["cluster_fit"],
        "assignments": state["labels"].int(),
        "weights": counts / (len(problem.data.frames) + problem.alpha),
        "frame": state["frame"],
        "concentration": problem.data.family.concentration(state["position"]),
    }
    return problem.data.in_dtype(sites)


def reassign(problem: Clustering, anchors: Anchor, state: Values) -> Values:
    """One sweep (Neal, 2000, algorithm 2). `anchors` are those at the observations.

    With G uniform, one observation's marginal density is 1 whatever κ is. A new cluster therefore
    has weight α exactly, its κ comes from the prior, and its G from the Langevin distribution
    centred on that observation. It takes a further slot. Each choice depends on the last, so the
    scan runs on the host, in NumPy.
    """
    frames, family = problem.data.frames, problem.data.family
    frame, position, (chains, slots) = state["frame"], state["position"], state["frame"].shape[:2]
    parameters = (frame * family.concentration(position).unsqueeze(-2)).flatten(2)
    densities = frames.flatten(1) @ parameters.mT - state["log_normalizer"].unsqueeze(1)
    batches: list[tuple[Tensor, ...]] = []
    opened: list[list[tuple[Tensor, Tensor]]] = [[] for _ in range(chains)]

    def candidates() -> tuple[Tensor, ...]:
        """For an observation at I: new clusters' G, coordinates, κ and log normaliser."""
        shape = chains, _CANDIDATES
        own = position.expand(*shape, -1) if problem.shared else family.draw(*shape)
        kappa = family.concentration(own)
        distribution = distribution_type(family.special)(
            identity_like(kappa, family.n, family.p) * kappa.unsqueeze(-2)
        )
        return distribution.sample(), own, kappa, family.log_normalizer(kappa).cpu()

    def open_cluster(chain: int, index: int) -> tuple[np.ndarray, float]:
        batch, place = divmod(len(opened[chain]), _CANDIDATES)
        if batch == len(batches):
            batches.append(candidates())
        offset, own, kappa, log_normalizer = (part[chain, place] for part in batches[batch])
        centre = Anchor(*(part[index] for part in anchors)).apply(offset)
        opened[chain].append((centre, own))
        return (centre * kappa).flatten().cpu().numpy(), float(log_normalizer)

    generator = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
    flat = frames.flatten(1).cpu().numpy()
    rows = enumerate(zip(state["labels"].cpu().numpy(), densities.cpu().numpy(), strict=True))
    labels = [
        _scan(flat, *row, problem.alpha, partial(open_cluster, chain), generator)
        for chain, row in rows
    ]
    more = max(map(len, opened))
    frame = pad(frame, (0, 0, 0, 0, 0, more))
    position = position if problem.shared else pad(position, (0, 0, 0, more))
    for chain, clusters in enumerate(opened):
        for slot, (centre, own) in enumerate(clusters, slots):
            frame[chain, slot] = centre
            if not problem.shared:
                position[chain, slot] = own
    return {
        "labels": state["labels"].new_tensor(np.stack(labels)),
        "frame": frame,
        "position": position,
    }


def _scan(
    frames: np.ndarray,
    labels: np.ndarray,
    log_densities: np.ndarray,
    alpha: float,
    open_cluster: Callable[[int], tuple[np.ndarray, float]],
    generator: np.random.Generator,
) -> np.ndarray:
    """Redraw each observation's cluster in turn, given all the others.

    Args:
        frames: Flattened observations, (N, np).
        labels: Their clusters, (N,).
        log_densities: Of each observation in each cluster, (N, K).
        alpha: The concentration of the Dirichlet process.
        open_cluster: Draws a cluster for the observation at this index: its flat F and log Z.
        generator: The source of randomness.

    Returns:
        The new labels. Clusters opened in this sweep are numbered from K on.
    """
    size, slots = log_densities.shape
    # Gumbel noise turns each draw into an argmax. Column 0 stands for a new cluster.
    scores = generator.gumbel(size=(size, slots + 1))
    scores[:, 1:] += log_densities
    logs = [-math.inf, *np.log(np.arange(1, size + 1)).tolist()]
    chosen = (labels + 1).tolist()
    counts = np.bincount(chosen, minlength=slots + 1).tolist()
    weights = np.array([math.log(alpha), *(logs[count] for count in counts[1:])])
    # Most observations lead by more than any size of cluster could make up, and so stay.
    rivals = scores + np.array([weights[0], *[logs[-1]] * slots])
    rivals[np.arange(size), chosen] = -math.inf
    own = scores[np.arange(size), chosen]
    stays = own > rivals.max(1)
    for index, old in enumerate(chosen):
        if stays[index] and counts[old] > 1:
            continue
        counts[old] -= 1
        weights[old] = logs[counts[old]]
        new = int((scores[index] + weights).argmax())
        if new == 0:
            new = len(counts)
            counts.append(0)
            if new == len(weights):
                scores = np.concatenate([scores, np.zeros_like(scores)], 1)
                weights = np.concatenate([weights, np.full_like(weights, -math.inf)])
            parameter, log_normalizer = open_cluster(index)
            noise = generator.gumbel(size=size - index)
            scores[index:, new] = frames[index:] @ parameter - log_normalizer + noise
            stays[index:] &= own[index:] > scores[index:, new] + logs[-1]
        counts[new] += 1
        weights[new] = logs[counts[new]]
        chosen[index] = new
    return np.array(chosen) - 1
