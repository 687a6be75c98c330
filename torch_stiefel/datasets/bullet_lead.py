"""Principal axes of trace elements in bullet lead.

The figures are those of Appendix A in Gabriel Camano-Garcia, *Statistics on Stiefel manifolds*
(dissertation, Iowa State University, 2006), from measurements by the FBI.
"""

import csv
from importlib.resources import files
from typing import NamedTuple

import torch
from torch import Tensor


class BulletLead(NamedTuple):
    """Sixteen groups of bullets, found by Ward clustering of 800 bullets from four makers.

    Attributes:
        frames: Shape (16, 5, 4): the first four columns of `rotations`, as in the published study.
        rotations: Shape (16, 5, 5). The rows of each are its group's principal axes, by descending
            variance. The signs are as published, and nine of the matrices have determinant −1.
        covariances: Shape (16, 5, 5): each group's covariance of the log concentrations.
        elements: The element to which each column belongs.
        credit: The source to cite.
    """

    frames: Tensor
    rotations: Tensor
    covariances: Tensor
    elements: tuple[str, ...] = ("antimony", "copper", "arsenic", "bismuth", "silver")
    credit: str = (
        "G. Camano-Garcia (2006), Statistics on Stiefel manifolds, Iowa State University, "
        "Appendix A; from FBI measurements of trace elements in bullet lead."
    )


def load_bullet_lead(
    *, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None
) -> BulletLead:
    """The bullet-lead matrices of Camano-Garcia (2006), to the eight decimals published."""

    def read(name: str) -> Tensor:
        text = (files("torch_stiefel.datasets") / f"bullet_lead_{name}.csv").read_text("utf-8")
        rows = [list(map(float, row[1:])) for row in csv.reader(text.splitlines()[1:])]
        return torch.tensor(rows, dtype=dtype, device=device).unflatten(-1, (5, 5))

    rotations = read("rotations")
    return BulletLead(rotations[..., :4].clone(), rotations, read("covariances"))
