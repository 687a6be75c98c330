"""The likelihood-ratio test of the rank of the matrix Langevin parameter."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel._utils.checks import check_count
from torch_stiefel.distributions import MatrixFisher, MatrixLangevin
from torch_stiefel.geometry.observations import read_frames_or_rotations, signed_svd
from torch_stiefel.stats.concentration import check_interior, solve_concentration
from torch_stiefel.stats.resampling import resample
from torch_stiefel.stats.results import HypothesisTest, chi_squared_test
from torch_stiefel.stats.uniformity import rayleigh_df


def rank_statistic(means: Tensor, count: int, rank: int, special: bool = False) -> Tensor:
    """Twice the log likelihood ratio for each sample mean in a batch shaped (..., n, p)."""

    def maximum(values: Tensor, special: bool) -> Tensor:
        solution = solve_concentration(values, means.shape[-2], special)
        attained = (solution.parameter * values).sum(-1) - solution.log_normalizer
        return torch.where(solution.converged, attained, torch.nan)

    values = signed_svd(means, special)[1]
    # With only `rank` concentrations the normaliser is that of frames with `rank` columns.
    restricted = maximum(values[..., :rank], False) if rank else 0.0
    return 2 * count * (maximum(values, special) - restricted).clamp(min=0)


def rank_test(
    frames: Any,
    rank: int,
    *,
    special: bool | None = None,
    num_resamples: int | None = None,
    seed: int | None = None,
    drop_invalid: bool = False,
) -> HypothesisTest:
    """Test that F in the matrix Langevin distribution has this rank, on (n − rank)(p − rank) df.

    Rank 0 is uniformity. To choose a rank, take the least that is not rejected.

    Args:
        frames: Shape (N, n, p), or a SciPy `Rotation`, which implies `special`.
        rank: From 0 to p − 1; the alternative is p.
        special: Use the distribution on the rotations SO(n).
            None is as False, but warns if the frames are all rotations.
        num_resamples: Instead of χ², use this many samples from the distribution fitted at this
            rank.
        seed: Seeds those samples.
        drop_invalid: Leave out invalid observations.
    """
    check_count("rank", rank, 0)
    observed, special = read_frames_or_rotations(frames, special, drop_invalid=drop_invalid)
    sample = observed.frames
    count, n, p = sample.shape
    full = 1 if special and n == 2 else p
    if rank >= full:
        raise ValueError(f"rank must be below {full}, which fits every sample, but is {rank}.")
    left, values, right = signed_svd(sample.mean(0), special)
    check_interior(values, special)

    def simulate(size: int) -> Tensor:
        kappa = solve_concentration(values[:rank], n, False).parameter if rank else values[:0]
        parameter = left[:, :rank] * kappa @ right[:, :rank].mT
        distribution = MatrixFisher(parameter) if special else MatrixLangevin(parameter)
        return rank_statistic(distribution.sample((size, count)).mean(1), count, rank, special)

    return chi_squared_test(
        "Likelihood-ratio test of rank",
        f"the parameter has rank {rank}",
        rank_statistic(sample.mean(0), count, rank, special),
        (n - rank) * (p - rank) if rank else rayleigh_df(n, p, special),
        (count,),
        resample(simulate, sample, num_resamples, seed),
        "parametric bootstrap",
    )
