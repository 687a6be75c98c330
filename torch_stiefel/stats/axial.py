"""Maximum likelihood for data without a sign or basis: Bingham axes and MACG subspaces."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.distributions import Bingham, MatrixAngularGaussian, MatrixBingham
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.observations import (
    Observations,
    as_real_tensor,
    in_order_of,
    is_scipy_rotation,
    read_frames,
)
from torch_stiefel.special import log_bingham_normalizer
from torch_stiefel.stats.bingham_frames import estimate
from torch_stiefel.stats.newton import invert_information, match_moments
from torch_stiefel.stats.results import format_report, total_weight

_MAX_STEPS = 2000
_SINGULAR = 1e-13


@dataclass(frozen=True, repr=False)
class BinghamFit:
    """An estimate of A in the density ∝ exp(xᵀAx), or of A and b in exp(tr(diag(b) QᵀAQ)).

    Attributes:
        eigenvalues: Of A, shaped (n,), descending from 0: adding a constant changes nothing.
        eigenvalue_errors: Their large-sample standard errors, 0 for the first.
        axes: The eigenvectors, shaped (n, n), in columns. For vectors the first is the mode.
        parameter: A.
        log_likelihood: Against the uniform probability measure.
        count: The number of observations used.
        column_weights: b, shaped (p,), or None for vectors. Only products with A matter, so the
            largest in size is 1. For square frames the least is 0, and the first above the last.
        column_weight_errors: Their large-sample standard errors, 0 for those that are fixed.
    """

    eigenvalues: Tensor
    eigenvalue_errors: Tensor
    axes: Tensor
    parameter: Tensor
    log_likelihood: float
    count: int
    column_weights: Tensor | None = None
    column_weight_errors: Tensor | None = None

    def distribution(self) -> MatrixBingham:
        """The fitted distribution, which for vectors is a `Bingham`."""
        if self.column_weights is None:
            return Bingham(self.parameter)
        return MatrixBingham(self.parameter, self.column_weights)

    def __repr__(self) -> str:
        if self.column_weights is None:
            return _report(f"Bingham fit to {self.count} axes", self)
        return _report(
            f"Matrix Bingham fit to {self.count} frames",
            self,
            ("column weights", self.column_weights),
            ("  standard errors", self.column_weight_errors),
        )


@dataclass(frozen=True, repr=False)
class AngularGaussianFit:
    """An estimate of Σ in the matrix angular central Gaussian (MACG) distribution.

    Attributes:
        eigenvalues: Of Σ, shaped (n,), descending, with product 1: the scale changes nothing.
        eigenvalue_errors: Their large-sample standard errors.
        axes: The eigenvectors, shaped (n, n), in columns.
        covariance: Σ.
        log_likelihood: Against the uniform probability measure.
        count: The number of observations used.
        p: The number of columns of each.
    """

    eigenvalues: Tensor
    eigenvalue_errors: Tensor
    axes: Tensor
    covariance: Tensor
    log_likelihood: float
    count: int
    p: int

    def distribution(self) -> MatrixAngularGaussian:
        """The fitted distribution."""
        return MatrixAngularGaussian(self.covariance, self.p)

    def __repr__(self) -> str:
        return _report(f"Matrix angular Gaussian fit to {self.count} frames", self)


def _report(title: str, fit: BinghamFit | AngularGaussianFit, *more: tuple[str, Any]) -> str:
    return format_report(
        title,
        [
            ("eigenvalues", fit.eigenvalues),
            ("  standard errors", fit.eigenvalue_errors),
            *more,
            ("axes", fit.axes),
            ("log likelihood", f"{fit.log_likelihood:.2f}"),
        ],
    )


def fit_bingham(vectors: Any, *, weights: Any = None, drop_invalid: bool = False) -> BinghamFit:
    """The maximum likelihood Bingham distribution for vectors or frames whose signs mean nothing.

    Args:
        vectors: Unit vectors of shape (N, n) or (N, n, 1) with N ≥ n; a SciPy `Rotation`, whose
            quaternions (x, y, z, w) are used; or frames (N, n, p), for `MatrixBingham`. With frames
            the likelihood has local maxima, of which the best from many starts is kept, and it is
            exact within the limits of `special.log_matrix_bingham_normalizer`.
        weights: Shape (N,), not negative. A weight w counts as w observations, also in the errors.
        drop_invalid: Leave out missing and non-orthonormal observations.
    """
    given = as_real_tensor(vectors.as_quat() if is_scipy_rotation(vectors) else vectors, "vectors")
    if given.dim() == 3 and given.shape[-1] > 1:
        return _fit_frames(
            read_frames(vectors, name="vectors", drop_invalid=drop_invalid, weights=weights)
        )
    given = given.squeeze(-1) if given.dim() == 3 else torch.atleast_2d(given)
    if given.dim() != 2 or given.shape[1] < 2:
        raise ValueError(
            f"vectors must have shape (N, n) or (N, n, p) with n ≥ 2, but has {tuple(given.shape)}."
        )
    lengths = given.norm(dim=0), given.norm(dim=1)
    if ((lengths[0] - 1).abs() < 0.01).all() and ((lengths[1] - 1).abs() > 0.01).all():
        raise ValueError("The columns are unit vectors, so vectors is transposed: pass vectors.T.")
    weights = in_order_of(vectors, "vectors", weights, "weights")
    observed = read_frames(
        given.unsqueeze(-1), name="vectors", drop_invalid=drop_invalid, weights=weights
    )
    sample, total = observed.frames.squeeze(-1), total_weight(observed.weights)
    axes = _spanning_axes(observed)
    moments = observed.average((sample @ axes).square())

    def pinned(eigenvalues: Tensor) -> Tensor:
        return log_bingham_normalizer(torch.nn.functional.pad(eigenvalues, (1, 0)))

    solution = match_moments(pinned, moments[1:], 0.5 / moments[0] - 0.5 / moments[1:])
    if not solution.converged:
        raise ValueError(
            f"No Bingham distribution with the second moments {moments.tolist()} was found."
        )
    errors = (invert_information(solution.information).diagonal() / total).sqrt()
    eigenvalues, errors = (torch.nn.functional.pad(x, (1, 0)) for x in (solution.parameter, errors))
    return BinghamFit(
        eigenvalues.to(observed.dtype),
        errors.to(observed.dtype),
        axes.to(observed.dtype),
        (axes * eigenvalues @ axes.mT).to(observed.dtype),
        total * float(eigenvalues @ moments - solution.log_normalizer),
        len(sample),
    )


def _fit_frames(observed: Observations) -> BinghamFit:
    (count, n, p), total = observed.frames.shape, total_weight(observed.weights)
    _spanning_axes(observed)
    columns = observed.frames.split(1, -1)
    found = estimate(torch.stack([_scatter(column, observed.weights) for column in columns]))
    values, errors = (
        x.to(observed.dtype).split([n, p])
        for x in (found.parameters, (found.variances / total).sqrt())
    )
    parameter = found.axes * found.parameters[:n] @ found.axes.mT
    return BinghamFit(
        values[0],
        errors[0],
        found.axes.to(observed.dtype),
        parameter.to(observed.dtype),
        total * found.log_likelihood,
        count,
        values[1],
        errors[1],
    )


def _scatter(frames: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of XXᵀ, with no n × n matrix for each frame."""
    columns = (frames * (weights / weights.sum()).sqrt()[:, None, None]).mT.flatten(0, 1)
    return columns.mT @ columns


def _spanning_axes(observed: Observations) -> Tensor:
    """The principal axes of the frames' columns, descending, provided that they span ℝⁿ."""
    count, n, p = observed.frames.shape
    if count * p >= n:
        spread, axes = torch.linalg.eigh(_scatter(observed.frames, observed.weights))
        if spread[0] > _SINGULAR:
            return axes.flip(-1)
    raise ValueError(
        f"The {count} observations are identical, or too few or too alike to span all {n} "
        "dimensions, so the maximum likelihood concentration is infinite."
    )


def fit_angular_gaussian(
    frames: Any, *, weights: Any = None, drop_invalid: bool = False
) -> AngularGaussianFit:
    """The maximum likelihood MACG distribution, whose density is det(Σ)^(−p/2) det(XᵀΣ⁻¹X)^(−n/2).

    Only the subspace that each frame spans matters.

    Args:
        frames: Shape (N, n, p) with p < n and N > n² / (p(n − p)).
        weights: Shape (N,), not negative. A weight w counts as w observations, also in the errors.
        drop_invalid: Leave out missing and non-orthonormal observations.
    """
    observed = read_frames(frames, drop_invalid=drop_invalid, weights=weights)
    count, n, p = observed.frames.shape
    if p == n:
        raise ValueError("Square frames all span the same space, so they say nothing about Σ.")
    if count * p * (n - p) <= n**2:
        raise ValueError(
            f"A unique estimate for {n} × {p} frames needs more than {n**2 / (p * (n - p)):.3g} "
            f"observations, but there are {count}."
        )
    _spanning_axes(observed)
    root, log_likelihood = _whiten(observed.frames, observed.weights)
    axes, scales, _ = torch.linalg.svd(root)
    eigenvalues = scales.square()
    # By symmetry the information is the same for every traceless change of log Σ.
    information = n * p * (n - p) / (2 * (n - 1) * (n + 2))
    errors = eigenvalues * ((1 - 1 / n) / (total_weight(observed.weights) * information)) ** 0.5
    return AngularGaussianFit(
        eigenvalues.to(observed.dtype),
        errors.to(observed.dtype),
        axes.to(observed.dtype),
        (root @ root.mT).to(observed.dtype),
        log_likelihood,
        count,
        p,
    )


def _whiten(frames: Tensor, weights: Tensor) -> tuple[Tensor, float]:
    """Tyler's iteration: a root of Σ, of determinant 1, that makes the subspaces isotropic."""
    _, n, p = frames.shape
    root = identity = identity_like(frames, n)
    for _ in range(_MAX_STEPS):
        whitened, stretch = batched.qr(torch.linalg.solve_triangular(root, frames, upper=False))
        scatter = _scatter(whitened, weights) * (n / p)
        if (scatter - identity).abs().max() < 1e-9:
            return root, -n * float(weights @ stretch.diagonal(0, -2, -1).abs().log().sum(-1))
        factor = torch.linalg.cholesky(scatter)
        root = root @ factor / factor.diagonal().log().mean().exp()
        if torch.linalg.cond(root) > 1e7:
            break
    raise ValueError(
        "The likelihood has no maximum: too large a share of the frames coincide or meet one "
        "subspace. Remove repeated observations."
    )
