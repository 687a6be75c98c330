"""The Markov chain of the Dirichlet process mixture, with all chains' clusters in one tensor.

Its state is the "labels" (chains, N), each cluster's "frame" (chains, K, n, p), and the "position"
of its κ, (chains, K, p), or (chains, 1, p) if that is shared. A slot may be empty.
"""

from functools import partial

import torch
from torch import Tensor

from torch_stiefel._upstream.sites import validation_off
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.run import run_chains
from torch_stiefel.infer.options import ChainOptions
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.langevin.family import EXACT_UP_TO, metropolis
from torch_stiefel.models.langevin.mixture.assignments import reassign
from torch_stiefel.models.langevin.mixture.clusters import Clustering, with_unseen_cluster
from torch_stiefel.models.langevin.mixture.split_merge import SplitMerge

_FIRST_CLUSTERS = 8
_CONCENTRATION_STEPS = 2
_JUMP_ROUNDS = 2
_LABEL_NOTE = "Clusters can change labels between draws: judge mixing by the label-free sites."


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
