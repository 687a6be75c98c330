"""Gibbs updates of G and H in F = G diag(κ) Hᵀ, for all chains at once."""

import math

import torch
from torch import Tensor

from torch_stiefel.distributions import MatrixLangevin
from torch_stiefel.distributions.sampling.sphere import draw_on_sphere
from torch_stiefel.geometry.alignment import reorder_columns
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.models.langevin.kernels import decide

# With more columns, rejection is slow at the high concentration of a conditional.
EXACT_UP_TO = 4


def redraw(frames: Tensor, parameter: Tensor) -> Tensor:
    """A move that keeps the Langevin law: a fresh draw if that is cheap, else one Gibbs sweep."""
    if parameter.shape[-1] <= EXACT_UP_TO:
        return MatrixLangevin(parameter, sampler="rejection").sample()
    return MatrixLangevin(parameter).gibbs_sweep(frames)


class Orientation:
    """The G (chains, n, p) and H (chains, p, p) of each chain.

    Args:
        total: The sum of the observations, (n, p).
        frame: G to start from.
        axes: H to start from, or None to keep it at I.
        priors: The parameters of the Langevin priors on G and H, stacked to (n + p, p).
        exchangeable: Whether the concentrations may change places along with the columns.
    """

    def __init__(
        self, total: Tensor, frame: Tensor, axes: Tensor | None, priors: Tensor, exchangeable: bool
    ) -> None:
        self.total, self.frame, self.axes = total, frame, axes
        self._priors, self._exchangeable = priors, exchangeable
        self._has_priors = bool(priors.any())
        chains, _, p = frame.shape
        # Column j here is column labels[j] of the model. Moving the labels instead of the columns
        # leaves each concentration where the tuning of its kernel expects it.
        self.labels = torch.arange(p, device=total.device).repeat(chains, 1)

    def alignment(self) -> Tensor:
        """The diagonal of GᵀSH, which is all that κ needs of G, H and the data: (chains, p)."""
        return (self.frame * (self.total if self.axes is None else self.total @ self.axes)).sum(-2)

    def update(self, concentration: Tensor) -> None:
        """Redraw G, then H, given κ (chains, p)."""
        n, kappa = len(self.total), concentration.unsqueeze(-2)
        if self.axes is None:
            self.frame = redraw(self.frame, self.total * kappa + self._priors[:n])
            return
        priors = self._labelled_priors(self.labels)
        frame = redraw(self.frame, self.total @ self.axes * kappa + priors[:, :n])
        axes = redraw(self.axes, self.total.mT @ frame * kappa + priors[:, n:])
        both = torch.cat([frame, axes], -2)
        if axes.shape[-1] > 1:
            both = self._turn_together(both, concentration, priors)
        if self._has_priors:
            both = self._relabel(both)
        self.frame, self.axes = both[:, :n], both[:, n:]

    def _labelled_priors(self, labels: Tensor) -> Tensor:
        return reorder_columns(self._priors.expand(len(labels), -1, -1), labels)

    def _random_pairs(self) -> tuple[Tensor, Tensor]:
        p = self.total.shape[-1]
        first, second = torch.randperm(p, device=self.total.device)[: p // 2 * 2].view(2, -1)
        return first, second

    def _turn_together(self, both: Tensor, concentration: Tensor, priors: Tensor) -> Tensor:
        """Turn pairs of columns of G and H by one angle, which alternation does only slowly.

        Twice the angle has a von Mises law under the likelihood; the priors accept or reject it.
        """
        n, (i, j) = len(self.total), self._random_pairs()
        inner = both[:, :n].mT @ self.total @ both[:, n:]
        pull = torch.stack([inner[:, i, i] - inner[:, j, j], inner[:, i, j] + inner[:, j, i]], -1)
        pull = pull * (concentration[:, i] - concentration[:, j]).unsqueeze(-1) / 2
        x, y = draw_on_sphere(pull.flatten(0, 1), 1).view(pull.shape).unbind(-1)
        angle = torch.atan2(y, x) / 2 + math.pi * torch.rand_like(x).round()
        turn = identity_like(both, both.shape[-1]).repeat(len(both), 1, 1)
        turn[:, i, i] = turn[:, j, j] = angle.cos()
        turn[:, j, i], turn[:, i, j] = angle.sin(), -angle.sin()
        turned = both @ turn
        taken = _decide_pairs(((turned - both) * priors).sum(-2), i, j)
        return torch.where(taken.unsqueeze(-2), turned, both)

    def _relabel(self, both: Tensor) -> Tensor:
        """Move among the orders and signs of the columns, which only the priors tell apart."""

        def fit(labels: Tensor) -> Tensor:
            return (both * self._labelled_priors(labels)).sum(-2)

        if self._exchangeable:
            i, j = self._random_pairs()
            swapped = self.labels.clone()
            swapped[:, i], swapped[:, j] = self.labels[:, j], self.labels[:, i]
            new, old = fit(swapped), fit(self.labels)
            taken = _decide_pairs(new.logaddexp(-new) - old.logaddexp(-old), i, j)
            self.labels = torch.where(taken, swapped, self.labels)
        keep = (2 * fit(self.labels)).sigmoid().bernoulli()
        return both * (2 * keep - 1).unsqueeze(-2)


def _decide_pairs(log_ratios: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """One decision for each pair of columns, from their log ratios (chains, p), for both."""
    taken = torch.zeros_like(log_ratios, dtype=torch.bool)
    taken[:, first] = taken[:, second] = decide(log_ratios[:, first] + log_ratios[:, second])[0]
    return taken
