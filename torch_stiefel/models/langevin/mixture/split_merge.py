"""A move that splits a cluster or merges two, which single reseatings do only slowly.

It follows Jain and Neal (2004), with G integrated out: a cluster of m observations with sum S has
the marginal likelihood Z(S diag(κ)) / Z(κ)ᵐ.
"""

import math

import torch
from torch.nn.functional import logsigmoid, pad

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.moves import decide
from torch_stiefel.models.langevin.mixture.clusters import Clustering


def split_or_merge(problem: Clustering, state: Values) -> Values:
    """Propose one split or merge in each chain. Every G must be redrawn afterwards."""
    labels, position, spare = state["labels"], state["position"], state["frame"].shape[1]
    frames, chains = problem.data.frames, torch.arange(len(labels), device=labels.device)
    family = problem.data.family
    anchors = torch.ones_like(labels, dtype=frames.dtype).multinomial(2)
    first, second = labels.gather(1, anchors).unbind(-1)
    splitting = first == second
    second = torch.where(splitting, spare, second)
    if problem.shared:
        kept = added = position[:, 0]
    else:
        # A split draws the second κ from its prior, which then cancels in the ratio.
        position = torch.cat([position, family.draw(len(labels), 1)], 1)
        kept, added = position[chains, first], position[chains, second]
    three = torch.stack([kept, added, kept], 1)

    members = (labels == first[:, None]) | (labels == second[:, None])
    free = members.scatter(1, anchors, False)
    contrast = (frames[anchors[:, 1]] - frames[anchors[:, 0]]) * family.concentration(kept)[:, None]
    logits = contrast.flatten(1) @ frames.flatten(1).mT
    # Nearness to the anchors finds real splits. A blind split makes it possible to merge two
    # clusters that overlap, since a merge is accepted only if its reverse could be proposed.
    blind = torch.rand_like(logits[:, :1]) < 0.5
    chances = torch.where(blind, torch.rand_like(logits[:, :1]), logits.sigmoid())
    drawn = (free & (torch.rand_like(chances) < chances)).scatter(1, anchors[:, 1:], True)
    moved = torch.where(splitting[:, None], drawn, labels == second[:, None])

    parts = torch.stack([members & ~moved, moved, members], 1).to(frames.dtype)
    counts, sums = parts.sum(-1), torch.tensordot(parts, frames, 1)
    log_gammas, signs = counts.lgamma(), counts.new_tensor([1, 1, -1])
    gain = (family.marginal(three, counts, sums) + log_gammas) @ signs + math.log(problem.alpha)
    guided = (logsigmoid(torch.where(moved, logits, -logits)) * free).sum(-1)
    proposal = guided.logaddexp(log_gammas @ signs) - math.log(2)
    taken, _ = decide(torch.where(splitting, gain - proposal, proposal - gain))
    target = torch.where(splitting, second, first)[:, None]
    labels = torch.where(taken[:, None] & moved, target, labels)
    return {
        "labels": labels,
        "position": position,
        "frame": pad(state["frame"], (0, 0, 0, 0, 0, 1)),
    }
