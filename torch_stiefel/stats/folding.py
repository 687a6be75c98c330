"""Orientations of crystals and other symmetric objects, which are known only up to a group."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.geometry.frames import ROUNDING_TOLERANCE
from torch_stiefel.geometry.observations import as_real_tensor, read_frames, signed_svd
from torch_stiefel.stats.inertia import read_any_rotations

_STARTS = 32
_MAX_STEPS = 200
_LARGEST_GROUP = 1024
_ENTRIES_AT_ONCE = 2**22
# The starts are compared on at most this many observations, and the best is refined on all.
_SEARCH_SAMPLE = 2000


def fold_rotations(
    rotations: Any, group: Any, *, center: Any = None, drop_invalid: bool = False
) -> Tensor:
    """Replace each orientation R by its symmetric equivalent R g nearest the common centre.

    After that, every estimator, test and model for rotations applies, provided that the spread is
    small beside the distance between equivalents.

    Args:
        rotations: Shape (N, n, n) or (N, 3, 2), or a SciPy `Rotation`. The columns are the
            object's own axes, so that its symmetries multiply on the right.
        group: The symmetries: matrices (G, n, n) with G ≤ 1024, or a SciPy `Rotation` such as
            `Rotation.create_group("O")` for a cubic crystal. Reflections among them are ignored.
        center: A rotation to fold towards. Give samples that will be compared the same one. By
            default it is the mean rotation of the result, the best found from 32 starts; of its
            equivalents, the one that leaves most observations as they are.
        drop_invalid: Return missing, reflected and non-orthonormal observations unchanged,
            instead of refusing them.

    Returns:
        `rotations[i] @ g` for the best g, as a tensor of the input's shape.
    """
    observed = read_any_rotations(rotations, "rotations", drop_invalid)
    sample = observed.frames
    elements = _read_group(group, sample)
    if center is None:
        target = _common_center(sample, elements)
    else:
        target = as_real_tensor(center, "center").to(sample.device)
        target = read_any_rotations(target[None], "center", False).frames[0]
        _check_size("center", target, sample)
    folded = as_real_tensor(rotations, "rotations").to(observed.dtype, copy=True)
    chosen, p = elements[_nearest(sample, elements, target)[1]], folded.shape[-1]
    rows = folded.view(-1, *folded.shape[-2:])
    # The values as they were given, with only a missing third column taken from their projection.
    given = torch.cat([rows[observed.rows].double(), sample[..., p:]], -1)
    rows[observed.rows] = (given @ chosen[..., :p]).to(folded.dtype)
    return folded


def _check_size(name: str, matrices: Tensor, sample: Tensor) -> None:
    if matrices.shape[-2:] != sample.shape[-2:]:
        n = sample.shape[-1]
        raise ValueError(
            f"{name} must be {n} × {n} like the rotations, but has shape {tuple(matrices.shape)}."
        )


def _read_group(group: Any, sample: Tensor) -> Tensor:
    """Its rotations, (G, n, n), checked to be closed under products."""
    elements = read_frames(group, name="group", minimum=1).frames.to(sample.device)
    _check_size("group", elements, sample)
    if len(elements) > _LARGEST_GROUP:
        raise ValueError(f"group has {len(elements)} elements, and the limit is {_LARGEST_GROUP}.")
    elements, flat = elements[elements.det() > 0], elements.flatten(1)
    # Half the squared distance between two rotations is n less their inner product.
    least = sample.shape[-1] * (1 - ROUNDING_TOLERANCE**2)
    if len(elements) == 0 or any(
        ((one @ elements).flatten(1) @ flat.mT).amax(-1).min() < least for one in elements
    ):
        raise ValueError(
            "group is not closed under products. List every symmetry and the identity, not only "
            "generators; scipy.spatial.transform.Rotation.create_group does."
        )
    return elements


def _nearest(sample: Tensor, elements: Tensor, center: Tensor) -> tuple[Tensor, Tensor]:
    """For each rotation R, the largest tr(centerᵀ R g) and the index of its g; both (N,)."""
    targets = (center @ elements.mT).flatten(1).mT
    parts = sample.flatten(1).split(_ENTRIES_AT_ONCE // len(elements))
    traces, indices = zip(*((part @ targets).max(-1) for part in parts), strict=True)
    return torch.cat(traces), torch.cat(indices)


def _refine(sample: Tensor, elements: Tensor, center: Tensor) -> tuple[float, Tensor]:
    """Fold and average in turn, as k-means does. Gives the mean trace, and the centre."""
    traces, indices = _nearest(sample, elements, center)
    for _ in range(_MAX_STEPS):
        left, _, right = signed_svd((sample @ elements[indices]).mean(0), special=True)
        center, previous = left @ right.mT, indices
        traces, indices = _nearest(sample, elements, center)
        if torch.equal(indices, previous):
            break
    return float(traces.mean()), center


def _common_center(sample: Tensor, elements: Tensor) -> Tensor:
    def spread_over(ordered: Tensor, count: int) -> Tensor:
        return ordered[:: -(-len(ordered) // count)]

    # In an order that depends on neither the order of the rows nor their choice of equivalents.
    identity = torch.eye(sample.shape[-1], dtype=sample.dtype, device=sample.device)
    ordered = sample[_nearest(sample, elements, identity)[0].argsort()]
    some = spread_over(ordered, _SEARCH_SAMPLE)
    found = [_refine(some, elements, start) for start in spread_over(ordered, _STARTS)]
    center = _refine(sample, elements, max(found, key=lambda one: one[0])[1])[1]
    commonest = _nearest(sample, elements, center)[1].bincount().argmax()
    return center @ elements[commonest].mT
