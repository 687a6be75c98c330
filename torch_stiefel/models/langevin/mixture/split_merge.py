"""Kernels that split a cluster or merge two, which single reassignments do only slowly.

They follow Jain and Neal (2004), with G integrated out. A pair of anchors in one cluster proposes
to split it between them, and a pair in two proposes to merge those. Either leaves the union as it
is, so pairs whose unions are disjoint move at once.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_stiefel.geometry.frames import manifold_dimension
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.kernels import decide
from torch_stiefel.models.langevin.mixture.clusters import Clustering
from torch_stiefel.models.langevin.rough_posterior import Grid

_PAIRS = 32
_POOL = 256
_BLIND_SHARE = 0.2
_SHARPEST = 50.0  # A proposal of κ is only rough, so it must not be narrow.


class SplitMerge:
    """The kernel, of "labels" and "position". Every G must be redrawn afterwards."""

    def __init__(self, problem: Clustering) -> None:
        self.problem, self.flat = problem, problem.data.frames.flatten(1)
        self.grid = Grid(problem.data.family, len(self.flat))

    def __call__(self, state: Values) -> Values:
        labels, position, problem = state["labels"], state["position"], self.problem
        family, slots = problem.data.family, state["frame"].shape[1]
        chain, anchors = self._disjoint_pairs(labels)
        own = labels[chain]
        first, second = own.gather(1, anchors).unbind(-1)
        splitting, in_second = first == second, own == second[:, None]
        members = (own == first[:, None]) | in_second

        # Nearness to the anchors finds real splits. A blind split, in which the first part keeps
        # its κ, makes it possible to merge two clusters that overlap, since a merge is accepted
        # only if its reverse could be proposed.
        logits, free = self._nearness(members, anchors), members.scatter(1, anchors, False)
        blind = torch.rand_like(logits[:, 0]) < _BLIND_SHARE
        chances = torch.where(blind[:, None], torch.rand_like(logits[:, :1]), logits.sigmoid())
        drawn = (free & (torch.rand_like(chances) < chances)).scatter(1, anchors[:, 1:], True)
        moved = torch.where(splitting[:, None], drawn, in_second)
        # From here on, an axis of three holds the two parts and their union.
        parts = torch.stack([members & ~moved, moved, members], 1).double()
        counts, sums = parts.sum(-1), torch.tensordot(parts, problem.data.frames, 1)
        signs = counts.new_tensor([1, 1, -1])
        partition = counts.lgamma() @ signs
        guided = (logsigmoid(torch.where(moved, logits, -logits)) * free).sum(-1)
        gain = partition + math.log(problem.alpha) - torch.where(blind, partition, guided)

        if problem.shared:
            three = position[chain].expand(-1, 3, -1)
        else:
            three = position[chain[:, None], torch.stack([first, second, first], 1)]
            is_proposed = torch.stack([~blind, torch.ones_like(blind), ~blind], 1)
            is_new = is_proposed & (splitting[:, None] == (signs > 0))
            proposal = self.grid.posterior(counts, sums, _SHARPEST)
            three = torch.where(is_new.unsqueeze(-1), proposal.draw(), three)
            ratios = family.log_prior(three) - proposal.log_prob(three)
            gain = gain + (ratios.where(is_proposed, 0) * signs).sum(-1)
        gain = gain + family.marginal(three, counts, sums) @ signs
        taken, _ = decide(torch.where(splitting, gain, -gain))

        labels, position, opened = labels.clone(), position.clone(), [slots] * len(labels)
        more = int(torch.bincount(chain[taken & splitting], minlength=1).max())
        position = position if problem.shared else pad(position, (0, 0, 0, more))
        rows = torch.arange(len(chain), device=chain.device)
        for row, one, kept, is_split in torch.stack([rows, chain, first, splitting], 1)[
            taken
        ].tolist():
            target = opened[one] if is_split else kept
            opened[one] += is_split
            labels[one].masked_fill_(moved[row], target)
            if not problem.shared:
                position[one, kept] = three[row, 0]
                position[one, target] = three[row, 1 if is_split else 2]
        frame = pad(state["frame"], (0, 0, 0, 0, 0, more))
        return {"labels": labels, "position": position, "frame": frame}

    def _disjoint_pairs(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The chain (T,) and anchors (T, 2) of each pair whose clusters no earlier pair took.

        The second anchor is the nearest to the first in a sample of random size, so that pairs
        occur at every scale. The choice is the same before and after the proposals.
        """
        (chains, size), flat = labels.shape, self.flat
        pool = flat.new_empty(chains, size).uniform_().topk(min(size, _POOL)).indices
        first = torch.randint(size, (chains, min(size, _PAIRS), 1), device=flat.device)
        reach, other = (
            pool.shape[1] ** flat.new_empty(first.shape).uniform_(),
            pool[:, None] != first,
        )
        hidden = (other.cumsum(-1) > reach) | ~other
        nearness = (flat[first[..., 0]] @ flat[pool].mT).masked_fill(hidden, -math.inf)
        anchors = torch.stack([first[..., 0], pool.gather(1, nearness.argmax(-1))], -1)
        chosen = []
        for chain, pairs in enumerate(
            labels.gather(1, anchors.flatten(1)).view_as(anchors).tolist()
        ):
            taken: set[int] = set()
            for index, pair in enumerate(pairs):
                if taken.isdisjoint(pair):
                    taken.update(pair)
                    chosen.append((chain, index))
        rows, columns = labels.new_tensor(chosen).unbind(-1)
        return rows, anchors[rows, columns]

    def _nearness(self, members: Tensor, anchors: Tensor) -> Tensor:
        """The log odds (T, N) of joining the second anchor, at the concentration of the union."""
        n, p = self.problem.data.total.shape
        counts, sums = members.sum(-1, True), members.double() @ self.flat
        scatter = (p - (sums / counts).square().sum(-1, True)).clamp(min=1e-14)
        contrast = self.flat[anchors[:, 1]] - self.flat[anchors[:, 0]]
        return manifold_dimension(n, p) / scatter * contrast @ self.flat.mT
