"""Distribution-free tests of the shape of a sample of rotations (Prentice, 1986)."""

from typing import Any

import torch
from scipy.stats import norm
from torch import Tensor

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.stats.inertia import Inertia, read_rotations, spread_quaternions
from torch_stiefel.stats.resampling import resample, with_replacement
from torch_stiefel.stats.results import HypothesisTest, chi_squared_test, upper_tail


def bipolarity_score(inertia: Inertia, center: Tensor | float = 0.0) -> Tensor:
    """An unbiased estimate of det E[X], in standard errors from `center`.

    To first order this is Prentice's ratio of the least singular value to its standard error,
    whose bias can be half a standard error at N = 200.
    """
    (values, errors), size = inertia.singular_values(), inertia.size
    # A rotation is its own cofactor matrix, so the terms of det ΣXᵢ that repeat an observation
    # add up to ‖ΣXᵢ‖² − 2N.
    distinct = size**2 * values.prod(-1) - size * values.square().sum(-1) + 2
    determinant = distinct / ((size - 1) * (size - 2))
    return (determinant - center) / (values[..., 0] * values[..., 1] * errors[..., 2])


def bipolarity_test(
    rotations: Any,
    *,
    alternative: str = "bipolar",
    num_resamples: int | None = None,
    seed: int | None = None,
    drop_invalid: bool = False,
) -> HypothesisTest:
    """Test whether rotations gather at a pole (bipolar) or avoid one (equatorial).

    The mean matrix has a positive determinant in the first case and a negative one in the second.
    The statistic is an unbiased estimate of that determinant over its standard error. The test
    is conservative when the second singular value is small too.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        alternative: What a small p-value supports: `"bipolar"` or `"equatorial"`.
        num_resamples: Use this many bootstrap resamples instead of the normal distribution.
        seed: Seeds the resamples.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.
    """
    check_choice("alternative", alternative, ("bipolar", "equatorial"))
    observed = read_rotations(rotations, "rotations", drop_invalid)
    sample = spread_quaternions(observed.frames, "rotations")
    inertia = Inertia.of(sample)
    score, center = bipolarity_score(inertia), observed.frames.mean(0).det()
    resampled = resample(
        lambda size: bipolarity_score(Inertia.of(with_replacement(sample, size)), center),
        sample,
        num_resamples,
        seed,
    )
    sign = 1 if alternative == "bipolar" else -1
    if resampled is None:
        pvalue, method = float(norm.sf(sign * float(score))), "large-sample normal"
    else:
        pvalue = upper_tail(sign * score, sign * resampled)
        method = f"{num_resamples} bootstrap resamples"
    null = f"the rotations are not {alternative}"
    return HypothesisTest(
        "Test of bipolarity", null, float(score), None, pvalue, method, (inertia.size,)
    )


def spherical_symmetry_test(
    rotations: Any,
    *,
    equatorial: bool = False,
    num_resamples: int | None = None,
    seed: int | None = None,
    drop_invalid: bool = False,
) -> HypothesisTest:
    """Test whether rotations spread equally about every axis through their pole.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        equatorial: As in `describe_rotations`.
        num_resamples: Instead of χ² on 5 df, use this many resamples that keep each observation's
            angle from the pole and draw its axis afresh.
        seed: Seeds the resamples.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.
    """
    observed = read_rotations(rotations, "rotations", drop_invalid)
    sample = spread_quaternions(observed.frames, "rotations")
    inertia = Inertia.of(sample, equatorial)
    along, across = (sample @ inertia.eigenvectors).split([1, 3], -1)

    def symmetrised(size: int) -> Tensor:
        axes = across.new_empty(size, *across.shape).normal_()
        turned = axes * across.norm(dim=-1, keepdim=True) / axes.norm(dim=-1, keepdim=True)
        quaternions = torch.cat([along.expand(size, -1, -1), turned], -1)
        return Inertia.of(quaternions, equatorial).symmetry_statistic()

    return chi_squared_test(
        "Test of spherical symmetry",
        "the spread about the pole is the same for every axis",
        inertia.symmetry_statistic(),
        5,
        (inertia.size,),
        resample(symmetrised, sample, num_resamples, seed),
        "symmetrised",
    )
