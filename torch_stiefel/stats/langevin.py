"""Maximum likelihood for the matrix Langevin distribution, and the matrix Fisher one on SO(n)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_choice
from torch_stiefel._utils.warnings import ApproximationWarning, warn
from torch_stiefel.distributions import MatrixFisher, MatrixLangevin
from torch_stiefel.geometry.frames import identity_like
from torch_stiefel.geometry.observations import read_frames_or_rotations, signed_svd
from torch_stiefel.special.langevin import log_normalizer
from torch_stiefel.stats.concentration import check_interior, solve_concentration
from torch_stiefel.stats.newton import invert_information
from torch_stiefel.stats.results import format_report, total_weight

_METHODS = {
    "exact": "exact",
    "small": "small-concentration approximation",
    "large": "large-concentration approximation",
}


@dataclass(frozen=True, repr=False)
class LangevinFit:
    """An estimate of F = G diag(κ) Hᵀ. The errors are large-sample standard errors.

    Attributes:
        concentration: κ, shaped (p,), descending. On SO(n) the last may be negative.
        concentration_error: Shape (p,). Valid where the true κ are distinct and not zero.
        frame: G, shaped (n, p).
        axes: H, shaped (p, p).
        mode: G Hᵀ, the most likely frame.
        mode_error: Of each entry of `mode`.
        parameter: F.
        parameter_error: Of each entry of F.
        log_likelihood: Exact at this estimate, against the uniform probability measure.
        count: The number of observations used.
        special: Whether the distribution is that on SO(n).
        method: `"exact"`, `"small"` or `"large"`.
    """

    concentration: Tensor
    concentration_error: Tensor
    frame: Tensor
    axes: Tensor
    mode: Tensor
    mode_error: Tensor
    parameter: Tensor
    parameter_error: Tensor
    log_likelihood: float
    count: int
    special: bool
    method: str

    def distribution(self) -> MatrixLangevin | MatrixFisher:
        """The fitted distribution."""
        return MatrixFisher(self.parameter) if self.special else MatrixLangevin(self.parameter)

    def __repr__(self) -> str:
        distribution, data = ("Fisher", "rotations") if self.special else ("Langevin", "frames")
        return format_report(
            f"Matrix {distribution} fit to {self.count} {data} ({_METHODS[self.method]})",
            [
                ("concentration", self.concentration),
                ("  standard errors", self.concentration_error),
                ("mode", self.mode),
                ("  standard errors", self.mode_error),
                ("log likelihood", f"{self.log_likelihood:.2f}"),
            ],
        )


def fit_langevin(
    frames: Any,
    *,
    special: bool | None = None,
    method: str = "exact",
    weights: Any = None,
    drop_invalid: bool = False,
) -> LangevinFit:
    """The maximum likelihood estimate of F in the density exp tr(FᵀX) / Z(F).

    Args:
        frames: Shape (N, n, p), or a SciPy `Rotation`, which implies `special`.
        special: Fit the distribution on the rotations SO(n) instead of that on all of O(n). On
            SO(2) only κ₁ + κ₂ matters, and the two are returned equal. None is as False, but warns
            if the frames are all rotations.
        method: `"exact"` solves the likelihood equations, within the limits of
            `special.log_langevin_normalizer`. With g the singular values of the mean, `"small"` is
            κ = n g, and `"large"` solves 1 − gᵢ = (n − p) / 2κᵢ + Σⱼ≠ᵢ 1 / 2(κᵢ + κⱼ). Each warns
            outside its range.
        weights: Shape (N,), not negative. A weight w counts as w observations, also in the errors.
        drop_invalid: Leave out missing and non-orthonormal observations, and with `special`
            reflections.
    """
    check_choice("method", method, tuple(_METHODS))
    observed, special = read_frames_or_rotations(
        frames, special, drop_invalid=drop_invalid, weights=weights
    )
    (count, n, _), total = observed.frames.shape, total_weight(observed.weights)
    left, values, right = signed_svd(observed.average(observed.frames), special)
    check_interior(values, special)
    kappa, information = _estimate(values, n, special, method)
    covariance = invert_information(information)
    mode_variance, variance = _entry_variances(left, right, kappa, values, information, covariance)
    fields = (
        kappa,
        (covariance.diagonal() / total).sqrt(),
        left,
        right,
        left @ right.mT,
        (mode_variance / total).sqrt(),
        left * kappa @ right.mT,
        (variance / total).sqrt(),
    )
    log_likelihood = total * float(kappa @ values - log_normalizer(kappa, n, special))
    attributes: list[Any] = [field.to(observed.dtype) for field in fields]
    attributes += [log_likelihood, count, special, method]
    return LangevinFit(*attributes)


def _estimate(values: Tensor, n: int, special: bool, method: str) -> tuple[Tensor, Tensor]:
    """κ and its information per observation."""
    if method == "small":
        if values[0] > 0.3:
            _warn_out_of_range(method, f"singular values below 0.3, but one is {values[0]:.3g}")
        if special and n == 2:
            return values, values.new_full((2, 2), 0.5)
        return n * values, identity_like(values, len(values)) / n
    solution = solve_concentration(values, n, special, large=method == "large")
    if not solution.converged:
        raise ValueError(
            f"The likelihood equations with method={method!r} have no solution that could be found "
            f"for a mean with singular values {values.tolist()}."
            + (' Use method="exact".' if method == "large" else "")
        )
    kappa = solution.parameter
    if method == "large" and kappa.min() < n:
        _warn_out_of_range(method, f"concentrations above n = {n}, but one is {kappa.min():.3g}")
    return kappa, solution.information


def _warn_out_of_range(method: str, need: str) -> None:
    warn(f'The {_METHODS[method]} needs {need}. Use method="exact".', ApproximationWarning)


def _entry_variances(
    left: Tensor,
    right: Tensor,
    kappa: Tensor,
    values: Tensor,
    information: Tensor,
    covariance: Tensor,
) -> tuple[Tensor, Tensor]:
    """N times the variance of each entry of the mode and of F.

    In the bases G and H the information is block diagonal: one block for κ, and one number for the
    symmetric and the skew part of each pair of entries and for each column's part outside G.
    """
    diagonal = information.diagonal()

    def slope(run: Tensor, rise: Tensor, limit: Tensor) -> Tensor:
        return torch.where(rise.abs() > 1e-14, run / rise, torch.where(limit > 0, 1 / limit, 0))

    sums, off_diagonal = kappa[:, None] + kappa, 1 - identity_like(kappa, len(kappa))
    symmetric = slope(kappa[:, None] - kappa, values[:, None] - values, diagonal - information)
    skew = slope(sums, values[:, None] + values, diagonal + information)
    outside = slope(kappa, values, diagonal)

    def pairs(weights: Tensor, sign: int) -> Tensor:
        """Σ over i < j of wᵢⱼ (GₐᵢH_bⱼ ± GₐⱼH_bᵢ)² / 2."""
        weights = torch.where(off_diagonal > 0, weights, 0)
        return (left.square() @ weights @ right.square().mT + sign * quadratic(weights)) / 2

    def quadratic(weights: Tensor) -> Tensor:
        return torch.stack([((left * row) @ weights * left * row).sum(-1) for row in right], -1)

    mode = pairs(4 * skew / sums.square(), -1)
    parameter = quadratic(covariance) + pairs(symmetric, 1) + pairs(skew, -1)
    if left.shape[0] > left.shape[1]:
        room = 1 - left.square().sum(-1, keepdim=True)
        mode = mode + room * (right.square() @ (outside / kappa.square()))
        parameter = parameter + room * (right.square() @ outside)
    return mode.nan_to_num(torch.inf, torch.inf).clamp(min=0), parameter.clamp(min=0)
