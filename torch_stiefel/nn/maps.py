"""The Cayley, Givens, polar and Cholesky maps as parametrisations of a weight.

Near zero each moves the weight as far as its parameter moves, so one learning rate suits all.
"""

import math

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import identity_like, log_abs_det, log_volume, polish
from torch_stiefel.geometry.givens import angle_planes, angles_to_frame
from torch_stiefel.geometry.householder import Anchor
from torch_stiefel.geometry.polar_factor import polar_by_svd
from torch_stiefel.nn._cayley import cayley_map, cayley_terms
from torch_stiefel.nn._cholesky import cholesky_map
from torch_stiefel.nn._polar import polar_map
from torch_stiefel.nn._reflection import reflect_and_shift, scaled_signs
from torch_stiefel.nn.base import FrameMap
from torch_stiefel.transforms.polar import PolarTransform


class Cayley(FrameMap):
    """The Cayley chart as a parametrisation, for `torch.nn.utils.parametrize`.

    With base G, the coordinates are the tangent part GΩ + G⊥K of the parameter X: Ω is the skew
    part of GᵀX, or of X itself for a square weight. The weight is the Cayley frame with B = Ω/2
    and A = K/2. `log_jacobian` is a density against Lebesgue measure on K and the lower triangle
    of Ω. A square weight keeps the sign of its determinant. For a complex weight, Ω is
    skew-Hermitian and the measure includes its imaginary diagonal.

    Unless the weight is square, X is the stored parameter with each column j reflected, so that
    the j-th axis goes to ± the base's j-th column. The stored diagonal then has no effect.

    Args:
        blocks: Cut the rows into this many equal blocks, each orthonormal by itself.
        stack: Read axes before the last two as a batch of matrices. Otherwise all axes after the
            first are flattened, as for a convolution.
    """

    method = "cayley"

    def _move_base(self, frames: Tensor) -> Tensor:
        self._store(self._base_name, frames)
        if frames.shape[-2] == frames.shape[-1]:
            return _unused_diagonal(frames)
        signs = scaled_signs(frames)
        self._store("signs", signs)
        return _unused_diagonal(frames) * signs.sign().unsqueeze(-2)

    def _frames(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        return cayley_map(x, base, signs)

    def _log_density(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        n, p = x.shape[-2:]
        log_determinant = log_abs_det(cayley_terms(x, base, signs)[1])
        if x.is_complex():
            return -2 * n * log_determinant - _log_complex_volume(n, p)
        return -(n - 1) * log_determinant - _log_chart_volume(n, p)


class Givens(FrameMap):
    """Givens rotations as a parametrisation, for `torch.nn.utils.parametrize`.

    Read as a tall matrix, the parameter holds the angle θᵢⱼ of `geometry.angles_to_frame` in row j
    of column i, for j > i; its other entries are unused. `log_jacobian` is a density against
    Lebesgue measure on the angles, each θᵢ,ᵢ₊₁ in (−π, π) and the rest in (−π/2, π/2). A square
    weight keeps the sign of its determinant. Complex weights are refused.

    Args:
        blocks: Cut the rows into this many equal blocks, each orthonormal by itself.
        stack: Read axes before the last two as a batch of matrices. Otherwise all axes after the
            first are flattened, as for a convolution.
    """

    method = "givens"
    reflects = False

    def _check_dtype(self, dtype: torch.dtype) -> None:
        if dtype.is_complex:
            raise TypeError('Givens rotations are real. Take method="cayley" or "polar".')

    def _move_base(self, frames: Tensor) -> Tensor:
        self._store(self._base_name, frames)
        if frames.shape[-2] > frames.shape[-1]:
            self._store("signs", Anchor.at(frames.double()).signs.to(frames.dtype))
        return _unused_diagonal(frames)

    def _angles(self, x: Tensor) -> Tensor:
        n, p = map(int, x.shape[-2:])  # Under jit.trace they are tensors.
        column, row = torch.triu_indices(p, n, 1, device=x.device)
        return x.flatten(-2).index_select(-1, row * p + column)

    def _frames(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        n, p = map(int, x.shape[-2:])
        frame = angles_to_frame(self._angles(x), n, p)
        if n == p:
            return polish(base @ frame)
        return frame if signs is None else polish(Anchor.with_signs(base, signs).apply(frame))

    def _log_density(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        n, p = x.shape[-2:]
        powers = angle_planes(n, p, x.device)[1]
        log_cosines = self._angles(x).cos().abs().log()
        return (powers * log_cosines).sum(-1) - _log_chart_volume(n, p)


class Polar(FrameMap):
    """The polar map as a parametrisation, for `torch.nn.utils.parametrize`.

    The weight is the polar factor of the buffer `polar_base` plus the parameter, whose columns are
    reflected as for `Cayley`. The two terms start as ¼ and ¾ of the base. The map is
    many to one, so `log_jacobian` is, as for `PolarTransform`, a proper density against Lebesgue
    measure on the whole parameter under which the weight is uniform.

    Args:
        blocks: Cut the rows into this many equal blocks, each orthonormal by itself.
        stack: Read axes before the last two as a batch of matrices. Otherwise all axes after the
            first are flattened, as for a convolution.
    """

    method = "polar"

    @property
    def base(self) -> Tensor | None:
        """The frames (..., n, p) at zero. Before registration it is None, meaning the identity."""
        shift = super().base
        return None if shift is None else polar_by_svd(shift)

    def _move_base(self, frames: Tensor) -> Tensor:
        signs = scaled_signs(frames)
        self._store(self._base_name, 0.25 * frames)
        self._store("signs", signs)
        return _unused_diagonal(frames) * (0.75 * signs.sign().unsqueeze(-2))

    def _mended(self, rounded: Tensor) -> Tensor:
        return rounded

    def _after_cast(self) -> None:
        """The weight is orthonormal whatever the buffer holds."""

    def _expanded(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        return base + x if signs is None else reflect_and_shift(x, base, signs, 4)

    def _frames(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        return polar_map(self._expanded(x, base, signs))

    def _log_density(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        n, p = x.shape[-2:]
        transform, matrix = PolarTransform(n, p), self._expanded(x, base, signs)
        if x.is_complex():
            return _log_complex_wishart(matrix, transform.repulsion)
        # The transform's inverse is affine, and stretches each entry by √(n + ν).
        log_stretch = n * p / 2 * math.log(n + transform.repulsion)
        return transform.log_abs_det_jacobian(transform.inv(matrix)) + log_stretch


class Cholesky(Polar):
    """The Q of the QR factorisation of the base plus the parameter, which starts at zero.

    The density of `Polar` is unchanged by a rotation from the left, so it makes this Q uniform too.
    """

    method = "cholesky"
    reflects = False

    def _move_base(self, frames: Tensor) -> Tensor:
        self._store(self._base_name, frames)
        return torch.zeros_like(frames)

    def _frames(self, x: Tensor, base: Tensor, signs: Tensor | None) -> Tensor:
        return cholesky_map(x, base)


METHODS: dict[str, type[FrameMap]] = {one.method: one for one in (Cayley, Cholesky, Givens, Polar)}


def _log_chart_volume(n: int, p: int) -> float:
    """A square chart covers one of two components."""
    return log_volume(n, p) - (math.log(2) if n == p else 0.0)


def _log_complex_volume(n: int, p: int) -> float:
    """Complex frames have the volume of the spheres in which their columns lie, one by one."""
    return sum(log_volume(2 * (n - column), 1) for column in range(p))


def _log_complex_wishart(x: Tensor, repulsion: float) -> Tensor:
    """The density proportional to exp(−(n + ν) ‖X‖²) det(XᴴX)^ν, under which XᴴX is about I."""
    n, p = x.shape[-2:]
    gram = (n + repulsion) * (x.mH @ x)
    log_mass = n * p * math.log(math.pi / (n + repulsion))
    log_mass += sum(math.lgamma(n - j + repulsion) - math.lgamma(n - j) for j in range(p))
    return repulsion * log_abs_det(gram) - gram.diagonal(0, -2, -1).real.sum(-1) - log_mass


def _unused_diagonal(frames: Tensor) -> Tensor:
    return identity_like(frames, *frames.shape[-2:]).expand_as(frames)
