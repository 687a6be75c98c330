"""Edge probabilities averaged over draws, a bounded number of dyads at a time."""

from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.models.eigenmodel.links import Link
from torch_stiefel.models.eigenmodel.network import check_dense_size

_BLOCK_ENTRIES = 2**20


def edge_probabilities(draws: Values, link: Link, pairs: Any, covariates: Any) -> Tensor:
    """`Eigenmodel.edge_probabilities`, from draws of shape (draws, ...)."""
    if absent := {"frame", "eigenvalues", "intercept"} - set(draws):
        raise ValueError(f"The posterior lacks {sorted(absent)}. Fit an Eigenmodel without keep.")
    frames = draws["frame"]
    count, n, rank = frames.shape
    if pairs is None:
        check_dense_size(n, "Pass the pairs that you want.")
    else:
        pairs = _checked_pairs(pairs, n, frames.device)
    covariates = _checked_covariates(covariates, draws, pairs)
    total = frames.new_zeros((n, n) if pairs is None else len(pairs))
    size = max(1, _BLOCK_ENTRIES // max(1, total.numel() * (1 if pairs is None else rank)))
    for start in range(0, count, size):
        block = {name: values[start : start + size] for name, values in draws.items()}
        frame, eigenvalues = block["frame"], block["eigenvalues"].unsqueeze(-2)
        if pairs is None:
            predictor = (frame * eigenvalues) @ frame.mT + block["intercept"][:, None, None]
        else:
            predictor = (frame[:, pairs[:, 0]] * eigenvalues * frame[:, pairs[:, 1]]).sum(-1)
            predictor += block["intercept"][:, None]
        if covariates is not None:
            predictor += torch.tensordot(block["coefficients"], covariates, ([1], [-1]))
        total += link.cdf(predictor).sum(0)
    return (
        total / count if pairs is not None else ((total + total.mT) / (2 * count)).fill_diagonal_(0)
    )


def _checked_pairs(pairs: Any, n: int, device: torch.device) -> Tensor:
    pairs = torch.as_tensor(pairs, device=device)
    is_integer = not pairs.is_floating_point() and pairs.dtype != torch.bool
    if pairs.dim() != 2 or pairs.shape[1] != 2 or not is_integer:
        raise ValueError(
            f"pairs must be integers of shape (m, 2), not {pairs.dtype} of {tuple(pairs.shape)}."
        )
    if ((pairs < 0) | (pairs >= n)).any():
        raise ValueError(f"pairs must be row numbers from 0 to {n - 1}.")
    return pairs.long()


def _checked_covariates(covariates: Any, draws: Values, pairs: Tensor | None) -> Tensor | None:
    if (covariates is None) == ("coefficients" in draws):
        raise ValueError("Pass covariates if, and only if, the model was fitted with them.")
    if covariates is None:
        return None
    frames, k = draws["frame"], draws["coefficients"].shape[-1]
    n = frames.shape[1]
    covariates = torch.as_tensor(covariates, dtype=frames.dtype, device=frames.device)
    if covariates.shape == (n, n, k) or (k == 1 and covariates.shape == (n, n)):
        full = covariates.reshape(n, n, k)
        return full if pairs is None else full[pairs[:, 0], pairs[:, 1]]
    if pairs is not None and covariates.shape == (len(pairs), k):
        return covariates
    raise ValueError(
        f"covariates must have shape ({n}, {n}, {k}), or (m, {k}) with m pairs, but has "
        f"{tuple(covariates.shape)}."
    )
