"""Noticing that priors have kept a posterior from fitting the rows as classical PCA does."""

import torch
from torch import Tensor

from torch_stiefel._utils.warnings import PriorWarning, warn_and_note
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.compressed import CompressedRows
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spiked import Covariance

# Under weak priors a draw's log likelihood is below the greatest by half a nat for each parameter.
_NATS_PER_PARAMETER, _SPARE_NATS = 1.5, 10.0
_DRAWS = 4


def warn_of_misfit(
    posterior: Posterior, rows: Rows, classical: Covariance, remedies: list[str]
) -> None:
    """Warn, and note in the summary, if even the best of a few draws falls far short."""
    info, pooled = posterior.info, posterior.pooled()
    if info.get("converged") is False or any("overrule" in one for one in info.get("notes", ())):
        return
    stride = max(1, len(pooled["frame"]) // _DRAWS)
    draws = {name: values.flip(0)[::stride] for name, values in pooled.items()}
    shift = (draws.get("mean", rows.like[None]) - rows.centre).unsqueeze(-2)
    reached = _log_likelihood(rows, Covariance.of(draws), shift).max()
    loss = float(_log_likelihood(rows, classical, rows.like[None]) - reached)
    parameters = classical.frame.numel() + len(classical.noise) + rows.features * ("mean" in draws)
    if loss > _NATS_PER_PARAMETER * parameters + _SPARE_NATS:
        note = (
            f"The prior overrules the data: the fit's log likelihood is {loss:.0f} below that of "
            f"classical PCA, where about {parameters / 2:.0f} is usual. If that is not intended, "
            f"{', or '.join(remedies)}."
        )
        warn_and_note(info, note, PriorWarning)


def _log_likelihood(rows: Rows, covariance: Covariance, shift: Tensor) -> Tensor:
    if isinstance(rows.source, CompressedRows):
        return covariance.log_density(rows.source, rows.centre + shift, True).double().sum(-1)
    parts = (
        covariance.log_density(block, shift, rows.is_complete).double().sum(-1)
        for block in rows.centred_blocks()
    )
    return torch.stack(list(parts)).sum(0)
