"""The eigenbasis of the rows' covariance, in which PPCA's posterior lies along the axes.

There a gradient costs features × rank, and a diagonal mass matrix suits the frame and the mean
however faint the noise is.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel.infer.density.tuned import Values
from torch_stiefel.infer.results.posterior import Posterior
from torch_stiefel.models.pca.rows import Rows
from torch_stiefel.models.pca.spectrum import scatter_matrix
from torch_stiefel.models.plan import Plan

_FEATURE_AXES = {"frame": -2, "mean": -1, "mean_offset": -1}


def in_eigenbasis(plan: Plan) -> Plan:
    """The same fit on turned rows, for a model whose priors favour no direction."""
    (rows,) = plan.args
    basis = Eigenbasis(rows)

    def turn_back(posterior: Posterior) -> None:
        # The columns' signs follow their largest entries, which differ between the bases.
        posterior.samples = plan.model._aligned(rows, basis.turned(posterior.samples, back=True))
        if "mean" in posterior.samples:
            posterior.samples["mean"] += rows.centre

    turned = replace(plan, args=(basis.rows,)).restored_by(turn_back)
    return turned.with_options(init=basis.turned(plan.options["init"]))


class Eigenbasis:
    """A square matrix for tall rows, and for wide ones a Householder reflection for each row."""

    def __init__(self, rows: Rows) -> None:
        dtype, self.features = rows.like.dtype, rows.features
        self.reflections: tuple[Tensor, Tensor] | None = None
        if rows.features <= rows.count:
            spectrum, basis = torch.linalg.eigh(scatter_matrix(rows).div_(rows.count))
            spectrum, self.basis = spectrum.flip(0), basis.flip(1).to(dtype)
        else:
            centred = torch.cat(list(rows.centred_blocks())).double()
            _, sizes, right = torch.linalg.svd(centred, full_matrices=False)
            spectrum = pad(sizes.square() / rows.count, (0, rows.features - rows.count))
            self.reflections = torch.geqrf(right.mT.to(dtype))
        turned = torch.cat([self._turn(block, back=False) for block in rows.centred_blocks()])
        self.rows = replace(
            rows, source=turned, centre=0 * rows.centre, variances=spectrum, is_uncorrelated=True
        )

    def turned(self, values: Mapping[str, Tensor], *, back: bool = False) -> Values:
        """The sites in this basis, or back in the features. The mean's centre is not moved."""
        turned = dict(values)
        for name in _FEATURE_AXES.keys() & values.keys():
            value, axis = torch.as_tensor(values[name]).to(self.rows.like), _FEATURE_AXES[name]
            if value.shape[axis:][:1] == (self.features,):  # The sampler reports a wrong shape.
                vectors = value.movedim(axis, -1)
                flat = self._turn(vectors.reshape(-1, self.features), back)
                turned[name] = flat.reshape(vectors.shape).movedim(-1, axis)
        return turned

    def _turn(self, vectors: Tensor, back: bool) -> Tensor:
        if self.reflections is None:
            return vectors @ (self.basis.mT if back else self.basis)
        return torch.ormqr(*self.reflections, vectors.mT, transpose=not back).mT
