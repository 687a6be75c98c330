"""A move that splits a cluster or merges two, which single reseatings do only slowly.

It follows Jain and Neal (2004), with G integrated out: a cluster of m observations with sum S has
the marginal likelihood Z(S diag(κ)) / Z(κ)ᵐ.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_stiefel.models.langevin.clusters import MixtureProblem
from torch_stiefel.models.langevin.kernels import decide


def split_or_merge(
    problem: MixtureProblem, labels: Tensor, position: Tensor, spare: int
) -> tuple[Tensor, Tensor]:
    """Propose one split or merge in each chain. Every G must be redrawn afterwards.

    Args:
        problem: The data and settings; there are at least two observations.
        labels: Shape (chains, N).
        position: The coordinates of κ, (chains, K, p), or (chains, 1, p) if it is shared.
        spare: A slot that is empty in every chain.
    """
    frames, chains = problem.frames, torch.arange(len(labels), device=labels.device)
    anchors = torch.ones_like(labels, dtype=frames.dtype).multinomial(2)
    first, second = labels.gather(1, anchors).unbind(-1)
    splitting = first == second
    second = torch.where(splitting, spare, second)
    if problem.shared:
        kept = added = position[:, 0]
    else:
        # A split draws the second κ from its prior, which then cancels in the ratio.
        position = position.clone()
        position[:, spare] = problem.coordinates.draw(len(labels), frames.shape[-1])
        kept, added = position[chains, first], position[chains, second]
    kappa = problem.coordinates.concentration(torch.stack([kept, added, kept], 1))

    members = (labels == first[:, None]) | (labels == second[:, None])
    free = members.scatter(1, anchors, False)
    contrast = (frames[anchors[:, 1]] - frames[anchors[:, 0]]) * kappa[:, :1]
    logits = contrast.flatten(1) @ frames.flatten(1).mT
    # Nearness to the anchors finds real splits. A blind split makes it possible to merge two
    # clusters that overlap, since a merge is accepted only if its reverse could be proposed.
    blind = torch.rand_like(logits[:, :1]) < 0.5
    chances = torch.where(blind, torch.rand_like(logits[:, :1]), logits.sigmoid())
    drawn = (free & (torch.rand_like(chances) < chances)).scatter(1, anchors[:, 1:], True)
    moved = torch.where(splitting[:, None], drawn, labels == second[:, None])

    parts = torch.stack([members & ~moved, moved, members], 1).to(frames.dtype)
    counts, sums = parts.sum(-1), torch.tensordot(parts, frames, 1)
    values = torch.linalg.svdvals(sums * kappa.unsqueeze(-2))
    of_sums, of_one = problem.log_normalizer(torch.stack([values, kappa]))
    log_gammas, signs = counts.lgamma(), counts.new_tensor([1, 1, -1])
    gain = (of_sums - counts * of_one + log_gammas) @ signs + math.log(problem.alpha)
    guided = (logsigmoid(torch.where(moved, logits, -logits)) * free).sum(-1)
    proposal = guided.logaddexp(log_gammas @ signs) - math.log(2)
    taken, _ = decide(torch.where(splitting, gain - proposal, proposal - gain))
    target = torch.where(splitting, second, first)[:, None]
    return torch.where(taken[:, None] & moved, target, labels), position
