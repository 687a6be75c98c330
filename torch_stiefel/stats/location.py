"""Distribution-free tests of the poles of samples of rotations (Prentice, 1986)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.geometry import batched
from torch_stiefel.geometry.observations import as_real_tensor, check_enough, in_order_of
from torch_stiefel.geometry.quaternions import quaternion_to_rotation, rotation_to_quaternion
from torch_stiefel.stats.inertia import (
    MINIMUM_COUNT,
    Inertia,
    read_rotation,
    read_rotations,
    spread_quaternions,
)
from torch_stiefel.stats.resampling import permuted, resample, with_replacement
from torch_stiefel.stats.results import HypothesisTest, chi_squared_test


def one_sample_test(
    rotations: Any,
    pole: Any,
    *,
    equatorial: bool = False,
    num_resamples: int | None = None,
    seed: int | None = None,
    drop_invalid: bool = False,
) -> HypothesisTest:
    """Test whether the population's mean rotation is `pole`, on 3 degrees of freedom.

    Args:
        rotations: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        pole: One rotation, in any of the same forms.
        equatorial: As in `describe_rotations`.
        num_resamples: Use this many bootstrap resamples instead of χ².
        seed: Seeds the resamples.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.
    """
    observed = read_rotations(rotations, "rotations", drop_invalid)
    sample = spread_quaternions(observed.frames, "rotations")
    inertia = Inertia.of(sample, equatorial)

    def bootstrap(size: int) -> Tensor:
        return Inertia.of(with_replacement(sample, size), equatorial).pole_statistic(inertia.pole)

    return chi_squared_test(
        "One-sample test of the pole",
        "the pole is the given rotation",
        inertia.pole_statistic(rotation_to_quaternion(read_rotation(pole, "pole", sample))),
        3,
        (inertia.size,),
        resample(bootstrap, sample, num_resamples, seed),
    )


def pooled_statistic(samples: Sequence[Tensor], equatorial: bool = False) -> Tensor:
    """The scatter of the samples' poles, in the metric of all the observations together."""
    pooled = Inertia.of(torch.cat(list(samples), -2), equatorial)
    groups = [Inertia.of(sample, equatorial) for sample in samples]
    poles = torch.stack([group.pole for group in groups])
    shares = poles.new_tensor([group.size / pooled.size for group in groups])
    if len(groups) > 2:
        return pooled.pole_statistic(poles).movedim(0, -1) @ shares
    aligned = torch.where((poles * pooled.pole).sum(-1, keepdim=True) < 0, -poles, poles)
    return shares.prod() * pooled.pole_statistic(aligned[0] - aligned[1])


def separate_statistic(samples: Sequence[Tensor], equatorial: bool = False) -> Tensor:
    """The sum of the one-sample statistics at the common pole that makes it least."""
    form = torch.stack([Inertia.of(sample, equatorial).pole_form() for sample in samples]).sum(0)
    # A resample of too few distinct rotations has no finite form, and counts as extreme.
    finite = form.isfinite().all(-1).all(-1)
    least = batched.eigvalsh(form.nan_to_num(0, 0, 0))[..., 0]
    return torch.where(finite, least.clamp(min=0), torch.inf)


def k_sample_test(
    *samples: Any,
    equal_spread: bool = True,
    equatorial: bool = False,
    num_resamples: int | None = None,
    seed: int | None = None,
    drop_invalid: bool = False,
) -> HypothesisTest:
    """Test whether k independent samples share their mean rotation, on 3(k − 1) df.

    Args:
        samples: Each of shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`; sizes may differ.
        equal_spread: Pool the samples to estimate the spread, as Prentice does. Set it to
            false if the spreads differ, or if the poles may be nearly a half turn apart, where
            the pooled sample has no pole and the pooled test no power.
        equatorial: As in `describe_rotations`.
        num_resamples: Instead of χ², use this many permutations of the observations or, without
            `equal_spread`, bootstrap resamples of the samples turned to one pole.
        seed: Seeds the resamples.
        drop_invalid: Leave out missing, reflected and non-orthonormal observations.
    """
    if len(samples) < 2:
        raise ValueError("Pass two or more samples as separate arguments: k_sample_test(*groups).")
    names = [f"samples[{index}]" for index in range(len(samples))]
    rotations = [
        read_rotations(sample, name, drop_invalid).frames
        for sample, name in zip(samples, names, strict=True)
    ]
    groups = [
        spread_quaternions(sample, f"rotations in {name}")
        for sample, name in zip(rotations, names, strict=True)
    ]
    counts, everything = tuple(map(len, groups)), torch.cat(groups)

    def permutation(size: int) -> Tensor:
        return pooled_statistic(permuted(everything, size).split(counts, -2), equatorial)

    def bootstrap(size: int) -> Tensor:
        common = quaternion_to_rotation(Inertia.of(everything, equatorial).pole)
        resamples = []
        for sample, group in zip(rotations, groups, strict=True):
            turn = common @ quaternion_to_rotation(Inertia.of(group, equatorial).pole).mT
            resamples.append(with_replacement(rotation_to_quaternion(turn @ sample), size))
        return separate_statistic(resamples, equatorial)

    return chi_squared_test(
        f"{'Two' if len(groups) == 2 else len(groups)}-sample test of the poles",
        "the samples have the same pole",
        (pooled_statistic if equal_spread else separate_statistic)(groups, equatorial),
        3 * (len(groups) - 1),
        counts,
        resample(permutation if equal_spread else bootstrap, everything, num_resamples, seed),
        "permutation" if equal_spread else "bootstrap",
    )


def two_sample_test(first: Any, second: Any, **options: Any) -> HypothesisTest:
    """Test whether two independent samples share their mean rotation: see `k_sample_test`."""
    return k_sample_test(first, second, **options)


def paired_test(
    first: Any,
    second: Any,
    *,
    num_resamples: int | None = None,
    seed: int | None = None,
    drop_invalid: bool = False,
) -> HypothesisTest:
    """Test matched pairs for a systematic turn, on 3 degrees of freedom.

    The null hypothesis is that the turns `second @ first.mT`, each of which carries the first
    member of a pair to the second, have the identity as their mean rotation.

    Args:
        first: Shape (N, 3, 3) or (N, 3, 2), or a SciPy `Rotation`.
        second: The partners, in the same order, or in any order if both samples carry labels.
        num_resamples: Instead of χ², use this many random swaps within the pairs.
        seed: Seeds the resamples.
        drop_invalid: Leave out each pair that has an invalid member.
    """
    second = in_order_of(first, "first", second, "second")
    before = read_rotations(first, "first", drop_invalid)
    after = read_rotations(second, "second", drop_invalid)
    lengths = len(as_real_tensor(first, "first")), len(as_real_tensor(second, "second"))
    if lengths[0] != lengths[1]:
        raise ValueError(
            f"Matched samples have equal lengths, but these have {lengths[0]} and {lengths[1]}. "
            "For independent samples use two_sample_test."
        )
    turns = (
        after.frames[torch.isin(after.rows, before.rows)]
        @ before.frames[torch.isin(before.rows, after.rows)].mT
    )
    check_enough(len(turns), MINIMUM_COUNT, "The set of complete pairs")
    sample = spread_quaternions(turns, "turns within the pairs")
    identity = sample.new_tensor([0, 0, 0, 1])

    def swap(size: int) -> Tensor:
        # A swap inverts the turn, which negates its scalar part, up to the quaternion's sign.
        swapped = (sample.new_empty(size, len(sample), 1).uniform_() < 0.5) * identity
        return Inertia.of(sample * (1 - 2 * swapped)).pole_statistic(identity)

    return chi_squared_test(
        "Matched-pair test",
        "the mean turn within a pair is the identity",
        Inertia.of(sample).pole_statistic(identity),
        3,
        (len(sample),),
        resample(swap, sample, num_resamples, seed),
        "permutation",
    )
