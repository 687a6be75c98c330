"""Priors that give a frame structure by taking the polar factor of a structured matrix.

When n is well above p, √n times the frame is close to the matrix (Jauch 2019, chapter 4), so it
inherits sparse entries or smooth columns. These distributions have no density in closed form. Each
function is called inside a Pyro model: it samples latent sites named `name_…`, records the frame as
the deterministic site `name`, and returns it.
"""

import pyro
import torch
from pyro.distributions import Gamma, Normal, TorchDistribution
from torch import Tensor

from torch_stiefel._utils.arrays import from_array
from torch_stiefel._utils.checks import check_dimensions, check_real
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.geometry.polar_factor import polar


@full_precision
def polar_prior(name: str, law: TorchDistribution) -> Tensor:
    """The polar factor of a matrix drawn from any distribution, at the site `name_matrix`.

    Args:
        name: The name of the frame's site.
        law: A distribution of n × p matrices. One of scalars or rows with that shape also serves.

    Returns:
        Frames of shape (..., n, p).
    """
    if len(law.shape()) < 2:
        raise ValueError(
            f"law must draw n × p matrices, but draws shape {tuple(law.shape())}. "
            "Give independent entries that shape with law.expand([n, p])."
        )
    check_dimensions(*law.shape()[-2:])
    matrix = pyro.sample(f"{name}_matrix", law.to_event(max(0, 2 - law.event_dim)))
    return _record(name, matrix)


@full_precision
def normal_gamma_prior(
    name: str,
    n: int,
    p: int,
    *,
    shape: float | Tensor = 0.2,
    row_factor: Tensor | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """A sparse frame: the polar factor of a matrix with normal-gamma entries of variance 1.

    An entry is √v · z, with v ~ Gamma(shape, rate=shape) at the site `name_variance` and
    z ~ N(0, 1) at `name_noise`. Sampling these two spares HMC the density's spike at zero.

    Args:
        name: The name of the frame's site.
        n: Rows of the frame.
        p: Columns of the frame.
        shape: A positive number, or a tensor that broadcasts to (..., n, p). Smaller is sparser;
            1 gives Laplace entries, and the frame tends to the uniform distribution as it grows.
        row_factor: L, of shape (..., n, n), to multiply the matrix by, which correlates its rows.
        dtype: By default that of `row_factor` or `shape`, or else torch's default.
        device: Likewise.

    Returns:
        Frames of shape (..., n, p).
    """
    check_dimensions(n, p)
    if row_factor is not None:
        row_factor = from_array(row_factor)
        _check_row_factor(row_factor, n)
        dtype, device = dtype or row_factor.dtype, device or row_factor.device
    if not isinstance(shape := from_array(shape), Tensor):
        if not shape > 0:
            raise ValueError(f"shape must be positive, but is {shape}.")
        shape = float(shape)
    rate = torch.as_tensor(shape, dtype=dtype, device=device)
    rate = rate.expand(torch.broadcast_shapes(rate.shape, (n, p)))
    variance = pyro.sample(f"{name}_variance", Gamma(rate, rate).to_event(2))
    matrix = variance.sqrt() * _noise(name, n, p, rate)
    return _record(name, matrix if row_factor is None else row_factor @ matrix)


@full_precision
def correlated_rows_prior(name: str, row_factor: Tensor, p: int) -> Tensor:
    """A frame with distribution `MatrixAngularGaussian(L Lᵀ, p)`, as the polar factor of L z.

    The site `name_noise` holds z ~ N(0, 1), so HMC sees a round prior however smooth the columns
    are, and L may depend on other sites, such as a length scale.

    Args:
        name: The name of the frame's site.
        row_factor: L, of shape (..., n, m) and rank at least p: a Cholesky factor of the rows'
            covariance, or m scaled basis functions, which needs only m × p coordinates.
        p: Columns of the frame.

    Returns:
        Frames of shape (..., n, p).
    """
    row_factor = from_array(row_factor)
    _check_row_factor(row_factor, None)
    check_dimensions(row_factor.shape[-2], p)
    if row_factor.shape[-1] < p:
        raise ValueError(
            f"row_factor needs at least p = {p} columns, but has {row_factor.shape[-1]}."
        )
    return _record(name, row_factor @ _noise(name, row_factor.shape[-1], p, row_factor))


def _check_row_factor(row_factor: Tensor, n: int | None) -> None:
    check_real("row_factor", row_factor)
    if row_factor.dim() < 2 or (n is not None and row_factor.shape[-2:] != (n, n)):
        wanted = "n, m" if n is None else f"{n}, {n}"
        raise ValueError(
            f"row_factor must have shape (..., {wanted}), but has {tuple(row_factor.shape)}."
        )


def _noise(name: str, rows: int, p: int, like: Tensor) -> Tensor:
    zeros = torch.zeros(rows, p, dtype=like.dtype, device=like.device)
    return pyro.sample(f"{name}_noise", Normal(zeros, 1.0).to_event(2))


def _record(name: str, matrix: Tensor) -> Tensor:
    return pyro.deterministic(name, polar(matrix), event_dim=2)
