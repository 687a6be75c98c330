"""The Rayleigh test of uniformity."""

from typing import Any

from numpy.polynomial import Polynomial
from torch import Tensor

from torch_stiefel.geometry.frames import uniform_frames
from torch_stiefel.geometry.observations import read_frames_or_rotations
from torch_stiefel.stats.resampling import resample
from torch_stiefel.stats.results import HypothesisTest, chi_squared_test


def rayleigh_df(n: int, p: int, special: bool) -> int:
    """The dimension that the frames span. Plane rotations have only a cosine and a sine."""
    return 2 if special and n == 2 else n * p


def rayleigh_statistic(frames: Tensor, special: bool = False, modified: bool = False) -> Tensor:
    """The statistic of each sample in a batch shaped (..., N, n, p)."""
    count, n, p = frames.shape[-3:]
    df = rayleigh_df(n, p, special)
    plain = count * df / p * frames.mean(-3).square().sum((-2, -1))
    if not modified:
        return plain
    correction = Polynomial([0, -1 / 2, 1 / (2 * (df + 2))]) / count
    if special and n == 3:
        # Only SO(3) has third moments: E[(tr X)³] = 1. They add a cubic, which would turn the
        # statistic downwards far out; the integral, of order 1/N², keeps it increasing.
        correction += Polynomial([0, -1 / 2, 1 / 11, -1 / 286]) / count
        correction += (correction.deriv() ** 2).integ() / 4
    return plain + sum(float(weight) * plain**power for power, weight in enumerate(correction))


def rayleigh_test(
    frames: Any,
    *,
    special: bool | None = None,
    modified: bool = False,
    num_resamples: int | None = None,
    seed: int | None = None,
    drop_invalid: bool = False,
) -> HypothesisTest:
    """Test uniformity against a mean that is not zero.

    The statistic is N n tr(X̄ᵀX̄), on np degrees of freedom. It cannot see departures that leave
    the mean at zero, such as two opposite clusters.

    Args:
        frames: Shape (N, n, p), or a SciPy `Rotation`, which implies `special`.
        special: The null distribution is uniform on the rotations SO(n) instead of all of O(n).
            None is as False, but warns if the frames are all rotations.
        modified: Correct the statistic so that the error of χ² falls as 1/N² instead of 1/N.
        num_resamples: Instead of χ², use this many uniform samples, which is exact at any N.
        seed: Seeds those samples.
        drop_invalid: Leave out invalid observations.
    """
    observed, special = read_frames_or_rotations(frames, special, drop_invalid=drop_invalid)
    sample = observed.frames
    count, n, p = sample.shape

    def simulate(size: int) -> Tensor:
        uniform = uniform_frames(sample.new_empty(size, count, n, p).normal_(), special)
        return rayleigh_statistic(uniform, special, modified)

    return chi_squared_test(
        "Modified Rayleigh test" if modified else "Rayleigh test",
        f"the {n} × {p} {'rotations' if special else 'frames'} are uniform",
        rayleigh_statistic(sample, special, modified),
        rayleigh_df(n, p, special),
        (count,),
        resample(simulate, sample, num_resamples, seed),
        "Monte Carlo",
    )
