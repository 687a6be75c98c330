"""The linear predictor of a pair: c + βᵀxᵢⱼ + aᵢ + bⱼ + (U D Vᵀ)ᵢⱼ.

The offsets a and b hold the nodes' effects and covariates. In an undirected network the two sides
are the same, so that V = U and b = a.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values


class Side(NamedTuple):
    """The rows or the columns. Its `name` is that of their dimension, and starts their sites'."""

    name: str
    frame: str

    @property
    def effects(self) -> str:
        return f"{self.name}_effects"

    @property
    def variance(self) -> str:
        return f"{self.name}_variance"

    @property
    def coefficients(self) -> str:
        return f"{self.name}_coefficients"


class Predictor(NamedTuple):
    """Where the predictor finds its parts among the sites, which have any leading shape."""

    scales: str
    sides: tuple[Side, Side]
    node_covariates: tuple[Tensor | None, ...]

    @property
    def is_symmetric(self) -> bool:
        return self.sides[0] == self.sides[1]

    @property
    def axes(self) -> range:
        """Those of the sides that differ."""
        return range(1 if self.is_symmetric else 2)

    def offsets(self, values: Values, axis: int) -> Tensor | None:
        """Shape (..., nodes), if that side has any."""
        side, covariates = self.sides[axis], self.node_covariates[axis]
        effects = values.get(side.effects)
        if covariates is None:
            return effects
        explained = values[side.coefficients] @ covariates.mT
        return explained if effects is None else effects + explained

    def at(
        self, values: Values, rows: Tensor, columns: Tensor, covariates: Tensor | None
    ) -> Tensor:
        """Shape (..., pairs), for listed pairs and their covariates (pairs, k)."""
        first, second = (values[side.frame] for side in self.sides)
        first = first * values[self.scales].unsqueeze(-2)
        if first.shape[-2] * second.shape[-2] <= 4 * len(rows):
            total = (first @ second.mT)[..., rows, columns]
        else:
            total = (first[..., rows, :] * second[..., columns, :]).sum(-1)
        return self.apart_from_frames(values, rows, columns, covariates, total)

    def apart_from_frames(
        self,
        values: Values,
        rows: Tensor,
        columns: Tensor,
        covariates: Tensor | None,
        total: Tensor | None = None,
    ) -> Tensor:
        """The other terms of `at`, added to `total`."""
        intercept = values["intercept"].unsqueeze(-1)
        total = (
            intercept.expand(*intercept.shape[:-1], len(rows))
            if total is None
            else total + intercept
        )
        for axis, ends in enumerate((rows, columns)):
            if (offsets := self.offsets(values, axis)) is not None:
                total = total + offsets[..., ends]
        return total if covariates is None else total + values["coefficients"] @ covariates.mT

    def factors(self, values: Values) -> tuple[Tensor, Tensor]:
        """L (chains, k, n) and R (chains, k, m), with LᵀR all but the pairs' covariates' part."""
        first, second = (values[side.frame].mT for side in self.sides)
        start = values["intercept"][:, None, None].expand(-1, 1, first.shape[-1])
        if (offsets := self.offsets(values, 0)) is not None:
            start = start + offsets.unsqueeze(1)
        one = first.new_ones(())
        left = [first * values[self.scales].unsqueeze(-1), start]
        right = [second, one.expand_as(second[:, :1])]
        if (offsets := offsets if self.is_symmetric else self.offsets(values, 1)) is not None:
            left.append(one.expand_as(start))
            right.append(offsets.unsqueeze(1))
        return torch.cat(left, 1), torch.cat(right, 1)

    def backward(self, values: Values, grad_left: Tensor, grad_right: Tensor) -> Values:
        """Gradients in the sites, from those in the `factors`."""
        scales = values[self.scales]
        rank, first = scales.shape[-1], values[self.sides[0].frame].mT
        gradients = {
            self.scales: (grad_left[:, :rank] * first).sum(-1),
            "intercept": grad_left[:, rank].sum(-1),
        }
        grad_frames = [grad_left[:, :rank] * scales.unsqueeze(-1), grad_right[:, :rank]]
        grad_offsets = [grad_left[:, rank], grad_right[:, -1]]
        for axis in self.axes:
            side, covariates = self.sides[axis], self.node_covariates[axis]
            grad_frame = (
                grad_frames[0].add_(grad_frames[1]) if self.is_symmetric else grad_frames[axis]
            )
            gradients[side.frame] = grad_frame.mT
            if side.effects in values or covariates is not None:
                grad_offset = (
                    grad_offsets[0] + grad_offsets[1] if self.is_symmetric else grad_offsets[axis]
                )
                if side.effects in values:
                    gradients[side.effects] = grad_offset
                if covariates is not None:
                    gradients[side.coefficients] = grad_offset @ covariates
        return gradients
