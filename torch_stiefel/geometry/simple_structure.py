"""Kaiser's (1958) varimax rotation, of one matrix of loadings or of a posterior's draws."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize as unit_length

from torch_stiefel._utils.arrays import takes_arrays
from torch_stiefel._utils.checks import check_count, check_real
from torch_stiefel._utils.modes import full_precision
from torch_stiefel._utils.warnings import ConvergenceWarning, warn
from torch_stiefel.geometry import batched
from torch_stiefel.geometry.alignment import reorder_columns
from torch_stiefel.geometry.frames import identity_like

_MOST_SWEEPS, _MOST_STARTS = 2000, 1024
_ENTRIES_AT_ONCE = 2**20
_AVERAGING_ROUNDS = 3
# Gradients of the criterion, as shares of the sum of fourth powers, at which a search has ended.
_FLAT, _FLAT_FOR_DRAWS = 1e-10, 1e-4


@takes_arrays
@full_precision
def varimax(loadings: Tensor, *, normalize: bool = False, num_starts: int = 4) -> Tensor:
    """The orthogonal R for which `loadings @ R` has a few large entries in each column.

    It maximises the sum over columns of the variance of their squared entries. The rotated columns
    come in descending order of their sum of squares, each with its largest entry positive.

    Args:
        loadings: Shape (..., n, p).
        normalize: Give each row unit length first (Kaiser's normalisation), as R's `varimax` does
            by default and scikit-learn does not.
        num_starts: With p > 2 there are sometimes local maxima. The best is taken from this many
            starts, which are the same in every call.

    Returns:
        Shape (..., p, p), with no gradient.
    """
    check_count("num_starts", num_starts, maximum=_MOST_STARTS)
    flat = _checked(loadings)
    weighted, p = _weighted(flat, normalize), flat.shape[-1]
    best = _ascend(weighted, identity_like(flat, p).expand(len(flat), p, p), _FLAT)
    generator = torch.Generator("cpu").manual_seed(0)
    for _ in range(num_starts - 1 if p > 2 else 0):
        noise = torch.randn(p, p, generator=generator, dtype=flat.dtype, device="cpu")
        other = _ascend(weighted, batched.qr(noise)[0].to(flat.device).expand_as(best), _FLAT)
        is_better = _criterion(weighted @ other) > _criterion(weighted @ best) * (1 + _FLAT)
        best = torch.where(is_better[:, None, None], other, best)
    order = (_weighted(flat, False) @ best).square().sum(-2).argsort(-1, descending=True)
    best = reorder_columns(best, order)
    rotated = flat @ best
    is_negative = rotated.gather(-2, rotated.abs().argmax(-2, keepdim=True)) < 0
    return torch.where(is_negative, -best, best).to(loadings.dtype).view(*loadings.shape[:-2], p, p)


@full_precision
def matched_varimax(draws: Tensor, normalize: bool) -> Tensor:
    """A varimax rotation for each of the draws (..., n, p), under which their columns correspond.

    The draws are first turned towards each other and averaged. Each then takes the local maximum
    that is reached from the varimax axes of that average, with the order and signs that fit them
    best. So the result does not depend on how each draw was rotated.
    """
    flat = _checked(draws)
    reference = flat[-1]
    for _ in range(_AVERAGING_ROUNDS):
        reference = (flat @ _procrustes(flat, reference)).mean(0)
    reference = reference @ varimax(reference, normalize=normalize)
    turns = _ascend(_weighted(flat, normalize), _procrustes(flat, reference), _FLAT_FOR_DRAWS)
    overlaps = reference.mT @ flat @ turns
    scores = overlaps.abs().cpu().numpy()
    orders = np.stack([linear_sum_assignment(score, maximize=True)[1] for score in scores])
    order = torch.as_tensor(orders, device=flat.device)
    is_negative = overlaps.gather(-1, order.unsqueeze(-1)).mT < 0
    turns = reorder_columns(turns, order)
    turns = torch.where(is_negative, -turns, turns)
    return turns.to(draws.dtype).view(*draws.shape[:-2], *turns.shape[1:])


def _checked(loadings: Tensor) -> Tensor:
    """In float64, with one batch dimension."""
    check_real("loadings", loadings)
    if loadings.dim() < 2 or 0 in loadings.shape[-2:]:
        raise ValueError(
            f"loadings must have shape (..., variables, factors), but have {tuple(loadings.shape)}."
        )
    if not loadings.isfinite().all():
        raise ValueError("loadings must be finite. Drop the rows that hold NaN or infinity.")
    return loadings.detach().double().reshape(loadings.shape[:-2].numel(), *loadings.shape[-2:])


def _weighted(loadings: Tensor, normalize: bool) -> Tensor:
    """Scaled so that fourth powers neither overflow nor underflow."""
    loadings = loadings / loadings.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    return unit_length(loadings, dim=-1) if normalize else loadings


def _criterion(loadings: Tensor) -> Tensor:
    squares = loadings.square()
    return (squares - squares.mean(-2, keepdim=True)).square().sum((-2, -1))


def _procrustes(loadings: Tensor, target: Tensor) -> Tensor:
    left, _, right = batched.svd(loadings.mT @ target)
    return left @ right


def _ascend(loadings: Tensor, start: Tensor, tolerance: float) -> Tensor:
    """Rotations (count, p, p) at local maxima, by sweeps of the best turn in each plane.

    Unlike the usual iteration of SVDs, this never goes downhill and leaves a saddle point.
    """
    (n, p), found = loadings.shape[1:], start.clone()
    rounds = _disjoint_pairs(p, loadings.device)
    blocks = torch.arange(len(start), device=start.device).split(_ENTRIES_AT_ONCE // (n * p) + 1)
    for unsettled in blocks if rounds else ():
        # Each row of the state is a column of the rotated loadings, and then that of the rotation.
        turns = start[unsettled]
        state = torch.cat([loadings[unsettled] @ turns, turns], -2).mT.contiguous()
        for _ in range(_MOST_SWEEPS):
            least = tolerance * state[..., :n].square().square().sum((-2, -1)).unsqueeze(-1)
            has_moved = torch.stack([_turn_(state, n, i, j, least) for i, j in rounds]).any(0)
            found[unsettled] = state[..., n:].mT
            state, unsettled = state[has_moved], unsettled[has_moved]
            if not len(unsettled):
                break
        else:
            message = "The varimax criterion is nearly flat, so its axes are poorly determined."
            warn(f"{message} The search ended after {_MOST_SWEEPS} sweeps.", ConvergenceWarning)
    return found


def _turn_(state: Tensor, n: int, first: Tensor, second: Tensor, least: Tensor) -> Tensor:
    """Turn these pairs of columns in place, and say for each matrix whether any has moved."""
    x, y = state[:, first], state[:, second]
    # With z = x + iy, a turn by φ gives the criterion Re(w exp(−4iφ)), for w = Σ (z² − mean z²)².
    squares = torch.complex(x[..., :n], y[..., :n]).square()
    w = (squares - squares.mean(-1, keepdim=True)).square().sum(-1)
    is_worthwhile = (w * w.angle()).abs() > least
    angle = (w.angle() / 4 * is_worthwhile).unsqueeze(-1)
    state[:, first] = angle.cos() * x + angle.sin() * y
    state[:, second] = angle.cos() * y - angle.sin() * x
    return is_worthwhile.any(-1)


def _disjoint_pairs(p: int, device: torch.device) -> list[Tensor]:
    """Every pair of columns once, in rounds (2, pairs) within which no column comes twice."""
    rounds = [[(i, (k - i) % p) for i in range(p) if i < (k - i) % p] for k in range(p)]
    return [torch.tensor(pairs, device=device).mT for pairs in rounds if pairs]
