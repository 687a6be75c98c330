"""A network's variational fit: its defaults when pairs are sampled, and its weak components."""

from typing import Any

import torch

from torch_stiefel._utils.warnings import ConvergenceWarning, warn_and_note
from torch_stiefel.geometry.batched import svdvals
from torch_stiefel.infer.options import checked
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.networks.joint import Joint
from torch_stiefel.models.networks.likelihood.batches import default_batch_size, edge_stride

_MANY_PAIRS, _MOST_DRAWN_ENTRIES = 500_000, 2**27
_MOST_COORDINATES_FOR_LINEAR_RESPONSE = 2**16  # It holds dozens of copies of them.
# Shares of a column's squared length that lie in its mean.
_LEAST_SIGNAL, _FIRM_SIGNAL = 0.03, 0.6
_LEAST_DRAWS = 8


def defaults_for_batches(joint: Joint, batch_size: int | None) -> dict[str, Any]:
    """Options that stop the fit once its predictions are steady, and bound its memory."""
    network, has_effects = joint.network, bool(joint.sides_with_effects)
    size = sum(network.shape[: len(joint.predictor.axes)]) * (joint.rank + has_effects)
    batch_size = checked(batch_size=batch_size)["batch_size"] or default_batch_size(network)
    # A sample of the edges is so noisy that long steps would let the spreads wander off.
    rate, tolerance = (0.1, 2.0) if edge_stride(network, batch_size) > 1 else (0.3, 0.5)
    defaults = {"batch_size": batch_size, "learning_rate": rate, "tolerance": tolerance}
    defaults["linear_response"] = size <= _MOST_COORDINATES_FOR_LINEAR_RESPONSE
    if network._nodes.num_pairs > _MANY_PAIRS:
        # Without node effects, programs written for 0.1 count on 200 draws.
        room = _MOST_DRAWN_ENTRIES // size if has_effects else 200
        defaults["num_samples"] = max(16, min(200, room))
    return defaults


def note_weak_components(posterior: Posterior, frame: str) -> None:
    """Warn of components that VI has spread over the whole sphere, and note uncertain ones."""
    is_judged = posterior.method == "vi" and posterior.num_samples >= _LEAST_DRAWS
    if not is_judged or frame not in posterior.samples:
        return
    draws = posterior.samples[frame][0]
    (n, rank), signal = draws.shape[1:], draws.mean(0).square().sum(0)
    is_faint = signal < _LEAST_SIGNAL + 1.5 / n + 2 / len(draws)
    # Sorting mixes live columns of like scale, but leaves the angles between draws alone.
    cosines = svdvals(draws[:4].mT @ draws[4:_LEAST_DRAWS]).mean(0)
    is_random = cosines < _LEAST_SIGNAL + 2 * (rank / n) ** 0.5
    if dead := int(torch.minimum(is_faint.sum(), is_random.sum())):
        remedy = f"Lower the rank to {rank - dead}." if dead < rank else "Try HMC."
        note = (
            f"{dead} of the {rank} components stayed dead: the fit found no direction for "
            f"them that the data support. {remedy}"
        )
        warn_and_note(posterior.info, note, ConvergenceWarning)
    # The exact posterior may let such a component vanish, which no Gaussian fit shows.
    if weak := int((signal < _FIRM_SIGNAL).sum()):
        posterior.info["notes"].append(
            f"The direction of {weak} of the {rank} components is uncertain, so the intervals of "
            "their scales may be far too narrow. Confirm those by HMC."
        )
