"""The Gibbs kernel of G and H in F = G diag(κ) Hᵀ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.distributions.sampling.sphere import draw_on_sphere
from torch_stiefel.geometry.alignment import reorder_columns
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.mcmc.kernels import decide
from torch_stiefel.models.langevin.base import Sample


class Orientation(NamedTuple):
    """Redraws "frame" and "axes", and gives "alignment": the diagonal of GᵀΣXH, all that κ needs.

    Column j of the state is column labels[j] of the model. Moving the labels instead of the columns
    leaves each concentration where the tuning of its own kernel expects it.

    Attributes:
        data: The observations.
        priors: The parameter of the prior on G, (n, p), and under it that on H if H is free.
        known: κ, (p,), if it is known.
    """

    data: Sample
    priors: Tensor
    known: Tensor | None

    @property
    def has_free_axes(self) -> bool:
        return len(self.priors) > self.data.family.n

    def concentration(self, position: Tensor) -> Tensor:
        if self.known is None:
            return self.data.family.concentration(position)
        return self.known.expand_as(position)

    def redraw(self, state: Values) -> Values:
        family, total, n = self.data.family, self.data.total, self.data.family.n
        kappa = self.concentration(state["position"]).unsqueeze(-2)
        if not self.has_free_axes:
            frame = family.redraw(state["frame"], total * kappa + self.priors)
            return {"frame": frame, "alignment": (frame * total).sum(-2)}
        labels = state["labels"]
        priors = self._labelled_priors(labels)
        frame = family.redraw(state["frame"], total @ state["axes"] * kappa + priors[:, :n])
        axes = family.redraw(state["axes"], total.mT @ frame * kappa + priors[:, n:])
        both = torch.cat([frame, axes], -2)
        if family.p > 1:
            both = self._turn_together(both, kappa.squeeze(-2), priors)
        if self.priors.any():
            both, labels = self._relabel(both, labels)
        frame, axes = both[:, :n], both[:, n:]
        alignment = (frame * (total @ axes)).sum(-2)
        return {"frame": frame, "axes": axes, "labels": labels, "alignment": alignment}

    def _labelled_priors(self, labels: Tensor) -> Tensor:
        return reorder_columns(self.priors.expand(len(labels), -1, -1), labels)

    def _random_pairs(self) -> Tensor:
        p = self.data.family.p
        return torch.randperm(p, device=self.priors.device)[: p // 2 * 2].view(2, -1)

    def _turn_together(self, both: Tensor, concentration: Tensor, priors: Tensor) -> Tensor:
        """Turn pairs of columns of G and H by one angle, which alternation does only slowly.

        Twice the angle is von Mises under the likelihood; the priors accept or reject it.
        """
        n, (i, j) = self.data.family.n, self._random_pairs()
        inner = both[:, :n].mT @ self.data.total @ both[:, n:]
        parameter = torch.stack(
            [inner[:, i, i] - inner[:, j, j], inner[:, i, j] + inner[:, j, i]], -1
        )
        parameter = parameter * (concentration[:, i] - concentration[:, j]).unsqueeze(-1) / 2
        x, y = draw_on_sphere(parameter.flatten(0, 1), 1).view(parameter.shape).unbind(-1)
        angle = torch.atan2(y, x) / 2 + math.pi * torch.rand_like(x).round()
        turn = identity_like(both, both.shape[-1]).repeat(len(both), 1, 1)
        turn[:, i, i] = turn[:, j, j] = angle.cos()
        turn[:, j, i], turn[:, i, j] = angle.sin(), -angle.sin()
        turned = both @ turn
        taken = _decide_pairs(((turned - both) * priors).sum(-2), i, j)
        return torch.where(taken.unsqueeze(-2), turned, both)

    def _relabel(self, both: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Move among the orders and signs of the columns, which only the priors tell apart."""

        def fit(labels: Tensor) -> Tensor:
            return (both * self._labelled_priors(labels)).sum(-2)

        if self.known is None:
            i, j = self._random_pairs()
            swapped = labels.clone()
            swapped[:, i], swapped[:, j] = labels[:, j], labels[:, i]
            new, old = fit(swapped), fit(labels)
            taken = _decide_pairs(new.logaddexp(-new) - old.logaddexp(-old), i, j)
            labels = torch.where(taken, swapped, labels)
        keep = (2 * fit(labels)).sigmoid().bernoulli()
        return both * (2 * keep - 1).unsqueeze(-2), labels


def _decide_pairs(log_ratios: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """One decision for each pair of columns, from their log ratios (chains, p), for both."""
    taken = torch.zeros_like(log_ratios, dtype=torch.bool)
    taken[:, first] = taken[:, second] = decide(log_ratios[:, first] + log_ratios[:, second])[0]
    return taken
