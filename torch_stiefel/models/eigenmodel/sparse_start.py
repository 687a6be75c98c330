"""A start for a large sparse network, where optimising on all pairs is out of reach.

The adjacency matrix's own eigenvectors gather on the hubs. Those of the regularised random walk
do not, and a regression of the edges on them says which to keep, and so with which signs.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torch_stiefel._warnings import ConvergenceWarning, warn
from torch_stiefel.geometry.polar_factor import polar
from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.processes import Processes
from torch_stiefel.models.eigenmodel.batches import DyadBatches, default_batch_size
from torch_stiefel.models.eigenmodel.links import Link
from torch_stiefel.models.eigenmodel.network import Network

_EXTRA_DEGREE = 0.25  # As a share of the mean degree.
_REGRESSION_PAIRS = 400_000
_MAX_RESTARTS, _MAX_NEWTON_STEPS, _MAX_HALVINGS = 1000, 30, 20
_CLOSE_CALL = 0.8


def sparse_start(
    network: Network, rank: int, link: Link, support: Constraint
) -> tuple[Values, dict[str, Any]]:
    """Starting values, and entries for `Posterior.info`. `support` is that of the eigenvalues."""
    like: dict[str, Any] = {"dtype": network.dtype, "device": network.device}
    signs, vectors = (torch.as_tensor(part, **like) for part in _walk_eigenvectors(network, rank))
    allowed = support.check(signs.unsqueeze(-1).expand(-1, rank))
    vectors = vectors[:, allowed] if allowed.sum() >= rank else vectors
    design, weights = _regression(network, vectors)
    kept, others = list(range(vectors.shape[1])), list(range(vectors.shape[1], design.shape[1]))
    effects = design.new_zeros(design.shape[1])
    effects[others[0]] = link.quantile(
        design.new_tensor(network.edges.shape[1] + 0.5) / (network.num_dyads + 1)
    )
    dropped = None
    for _ in range(len(kept) - rank + 1):
        columns = kept + others
        effects[columns], strengths = _fitted(design[:, columns], weights, link, effects[columns])
        weakest = int(strengths[: len(kept)].argmin())
        if len(kept) > rank:
            dropped = effects[kept.pop(weakest)], strengths[weakest]
    estimates = effects.to(network.dtype)
    start = {"frame": polar(vectors[:, kept]), "eigenvalues": network.n * estimates[kept]}
    start["intercept"] = estimates[others[0]]
    if network.covariates is not None:
        start["coefficients"] = estimates[others[1:]] / network._covariate_scales
    if dropped is None or dropped[0] * effects[kept[weakest]] > 0:
        return start, {}
    if dropped[1] < _CLOSE_CALL * strengths[weakest]:
        return start, {}
    note = (
        "The sign of the weakest eigenvalue is too close to call: a direction of the other sign "
        "explains almost as much. The fit may miss that mode. A lower rank often settles it."
    )
    warn(note, ConvergenceWarning)
    return start, {"notes": [note]}


def _walk_eigenvectors(network: Network, rank: int) -> tuple[Any, Any]:
    """Eigenvalues and unit eigenvectors from both ends; the top one mostly reflects the degrees."""
    n, edges = network.n, network.edges.cpu().numpy()
    if not edges.size:
        raise ValueError("The network has no edge, so there is no structure to fit.")
    lower = scipy.sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(n, n))
    degrees = np.bincount(edges.ravel(), minlength=n)
    scaling = scipy.sparse.diags_array((degrees + _EXTRA_DEGREE * degrees.mean()) ** -0.5)
    values, vectors = scipy.sparse.linalg.eigsh(
        scaling @ (lower + lower.T) @ scaling,
        min(2 * rank + 1, n - 1),
        which="BE",
        v0=np.random.default_rng(0).standard_normal(n),
        tol=1e-3,
        maxiter=_MAX_RESTARTS,
    )
    vectors = scaling @ vectors
    return values, vectors / np.linalg.norm(vectors, axis=0)


def _regression(network: Network, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """A sample of pairs: their regressors times ±1 for edge or none, and their weights."""
    batch = DyadBatches(network, default_batch_size(network)).draw(0, 0, Processes(False))
    dyads, weights = batch.as_dyads(network)
    stride = -(-len(weights) // _REGRESSION_PAIRS)
    rows, columns, labels = dyads.rows[::stride], dyads.columns[::stride], dyads.labels[::stride]
    parts = [network.n * vectors[rows] * vectors[columns], torch.ones_like(labels).unsqueeze(-1)]
    if dyads.covariates is not None:
        parts.append(dyads.covariates[::stride] / network._covariate_scales)
    design = torch.cat(parts, -1) * (2 * labels - 1).unsqueeze(-1)
    return design.double(), stride * weights[::stride].double()


def _fitted(design: Tensor, weights: Tensor, link: Link, effects: Tensor) -> tuple[Tensor, Tensor]:
    """Effects under a unit normal prior by Newton's method, and their squared z-scores."""

    def evaluate(effects: Tensor) -> tuple[Tensor, Tensor]:
        log_probabilities, slopes = link.exact(design @ (link.input_scale * effects))
        return weights @ log_probabilities - effects.square().sum() / 2, link.slope_scale * slopes

    height, slopes = evaluate(effects)
    for _ in range(_MAX_NEWTON_STEPS):
        # The information of a binary outcome is the product of its two possible slopes.
        information = design.mT @ (
            design * (weights * slopes * evaluate(-effects)[1]).unsqueeze(-1)
        )
        information.diagonal().add_(1)
        gradient = (weights * slopes) @ design - effects
        step = torch.linalg.solve(information, gradient)
        if step @ gradient < 1:
            break
        for _ in range(_MAX_HALVINGS):
            trial = evaluate(effects + step)
            if trial[0] > height:
                break
            step = step / 2
        else:
            break
        effects, (height, slopes) = effects + step, trial
    return effects, effects.square() / torch.linalg.inv(information).diagonal()
