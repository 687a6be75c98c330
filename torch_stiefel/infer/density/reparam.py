"""Choosing the map of one site."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.infer.reparam.reparam import Reparam
from torch import Tensor
from torch.distributions import Transform, constraints

from torch_stiefel._utils.checks import check_choice
from torch_stiefel.constraints import frame_support, is_disconnected, stiefel, with_transform
from torch_stiefel.geometry.frames import determinant_sign
from torch_stiefel.transforms import CayleyTransform, GivensTransform, PolarTransform
from torch_stiefel.transforms.base import ChartOfOneComponent

CHARTS = {"cayley": CayleyTransform, "givens": GivensTransform}


class StiefelReparam(Reparam):
    """Picks the map through which samplers and stock guides see a Stiefel site.

    Use it as `poutine.reparam(model, {"frame": StiefelReparam("cayley", base=guess)})`. The site
    keeps its name, its values and its distribution; only its unconstrained coordinates change.

    Args:
        method: "polar", "cayley" or "givens".
        base: For a chart, the frames (..., n, p) at its centre, best a guess of the mode.
        repulsion: For the polar map, see `PolarTransform`.
    """

    def __init__(
        self, method: str = "polar", *, base: Tensor | None = None, repulsion: float | None = None
    ) -> None:
        check_choice("method", method, ("polar", *CHARTS))
        if method == "polar" and base is not None:
            raise ValueError('The polar map has no centre. Drop base, or use method="cayley".')
        if method != "polar" and repulsion is not None:
            raise ValueError('Only the polar map has a repulsion. Drop it, or use method="polar".')
        self.method, self.repulsion = method, repulsion
        self.base = None if base is None else base.detach().clone()
        self._supports: dict[str, stiefel] = {}

    def apply(self, msg: Any) -> Any:
        """Pyro's hook: swap the site's distribution for one whose support carries the map."""
        fn = msg["fn"]
        support = frame_support(fn.support)
        if support is None:
            raise ValueError(
                f"StiefelReparam needs a site whose values are frames, but {msg['name']!r} has "
                f"the support {fn.support}."
            )
        if repr(support) not in self._supports:
            self._supports[repr(support)] = with_transform(support, self._transform(support))
        mapped = self._supports[repr(support)]
        return {
            "fn": _Mapped(fn, mapped),
            "value": msg["value"],
            "is_observed": msg["is_observed"],
        }

    def _transform(self, support: stiefel) -> Transform:
        n, p, base = support.n, support.p, self.base
        if self.method == "polar":
            return PolarTransform(n, p, repulsion=self.repulsion, special=support.special)
        chart = CHARTS[self.method](n, p, base)
        if support.special and base is not None and (determinant_sign(base) < 0).any():
            raise ValueError("The site is on SO(n), but base has determinant −1. Negate a column.")
        return ChartOfOneComponent(chart) if is_disconnected(support) else chart


class _Mapped(TorchDistribution):
    """A distribution unchanged but for the object that stands for its support."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, fn: TorchDistribution, frames: stiefel) -> None:
        self.law, self.frames = fn, frames  # Pickles hold these names.
        self.has_rsample = fn.has_rsample
        super().__init__(fn.batch_shape, fn.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        extra = len(self.event_shape) - 2
        return constraints.independent(self.frames, extra) if extra else self.frames

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "_Mapped":
        return _Mapped(self.law.expand(torch.Size(batch_shape)), self.frames)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.law.sample(torch.Size(sample_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.law.rsample(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.law.log_prob(value)
