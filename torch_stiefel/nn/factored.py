"""Weights of low rank, as U diag(s) Vᴴ on two frames."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.autograd import has_values
from torch_stiefel._utils.checks import check_choice, check_count
from torch_stiefel._utils.modes import full_precision
from torch_stiefel.nn import compiled
from torch_stiefel.nn._nearest import check_values, working_dtype
from torch_stiefel.nn.base import FrameMap, WeightMap
from torch_stiefel.nn.maps import METHODS
from torch_stiefel.nn.owners import CONVOLUTIONS, check_plain_weight, register_map
from torch_stiefel.nn.ties import AnyModule
from torch_stiefel.nn.weight import Weight, weights_of

_INSIDE = 1 - 1e-6  # Exactly at a bound, a singular value would have no gradient.


def low_rank(
    module: AnyModule,
    rank: int,
    name: str = "weight",
    *,
    bounds: Sequence[float] | None = None,
    method: str = "cayley",
    stack: bool | None = None,
) -> AnyModule:
    """Keep a weight at U diag(s) Vᴴ, where U and V are frames of `rank` columns.

    The weight becomes its truncated SVD, with the singular values clipped to `bounds`, and so does
    any tensor assigned to it later. An n × m weight takes O((n + m) rank) state, and a
    `torch.nn.Linear` multiplies by the factors without forming the weight.

    Args:
        module: Changed in place.
        rank: From 1 to min(n, m).
        name: The name of a real or complex parameter or buffer with at least two axes.
        bounds: Finite (least, greatest) for the `rank` singular values. (0, L) gives a matrix with
            Lipschitz constant at most L, and (1 − ε, 1 + ε) at full rank an almost orthogonal one.
        method: The frames' map: `"cayley"`, `"cholesky"`, `"givens"` or `"polar"`.
        stack: As for `orthogonal`.

    Returns:
        `module`.
    """
    check_plain_weight(module, name)
    stack = not isinstance(module, CONVOLUTIONS) if stack is None else stack
    register_map(module, name, LowRank(rank, bounds, method, stack))
    return module


def singular_values(module: nn.Module, name: str = "weight") -> Tensor:
    """The singular values of a low-rank weight, for a penalty or a report. It takes no SVD.

    Args:
        module: A layer on which `low_rank` has been called.
        name: The name of the weight.

    Returns:
        Shape (..., rank), descending, differentiable, and in at least float32.
    """
    weight = weights_of(module).get(name)
    if weight is None or not isinstance(weight.map, LowRank):
        raise ValueError(f"{type(module).__name__}.{name} is not a weight of low_rank.")
    return weight.map._values(weight.settled_parameter()).abs().sort(descending=True).values


class LowRank(WeightMap):
    """The parameter (..., n + m + 1, rank) stacks those of U and V, and one row for s.

    It is one tensor so that it can take over the weight's `Parameter`. A bounded s is a sine of
    its coordinate, which reaches each bound and has slope 1 at the centre.
    """

    def __init__(self, rank: int, bounds: Sequence[float] | None, method: str, stack: bool) -> None:
        super().__init__(stack=stack)
        check_count("rank", rank)
        check_choice("method", method, tuple(METHODS))
        self.rank, self.bounds = rank, None if bounds is None else _checked(bounds)
        self.left, self.right = METHODS[method](stack=True), METHODS[method](stack=True)
        self.describes = f"of rank at most {rank}" + (
            f" with singular values in {list(self.bounds)}" if self.bounds else ""
        )

    def _like(self, kind: type[FrameMap]) -> "LowRank":
        return LowRank(self.rank, self.bounds, kind.method, self.stack)

    def _parts(self, parameter: Tensor) -> tuple[Tensor, ...]:
        assert self.layout is not None
        return parameter.split([*self.layout.matrices[-2:], 1], -2)

    def _range(self) -> tuple[float, float]:
        """The centre and half-width of s. Its sign is free, so (0, L) is centred on zero."""
        assert self.bounds is not None
        least, greatest = self.bounds
        return ((greatest + least) / 2, (greatest - least) / 2) if least else (0.0, greatest)

    def _values(self, parameter: Tensor) -> Tensor:
        coordinates = parameter[..., -1, :].to(working_dtype(parameter.dtype)).real
        if self.bounds is None:
            return coordinates
        centre, width = self._range()
        return centre + width * (coordinates / (width or 1)).sin()

    def _coordinates(self, values: Tensor) -> Tensor:
        if self.bounds is None:
            return values
        centre, width = self._range()
        return width * ((values - centre) / (width or 1)).clamp(-_INSIDE, _INSIDE).asin()

    @full_precision
    def _factors(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """U diag(s) and Vᴴ."""
        left, right = (
            compiled.stored_weight(part, x) if compiled.may_store(part, x) else part._weight(x)
            for part, x in zip((self.left, self.right), self._parts(parameter)[:2], strict=True)
        )
        return left * self._values(parameter).unsqueeze(-2), right.mH

    def _weight(self, parameter: Tensor) -> Tensor:
        assert self.layout is not None
        left, right = self._factors(parameter)
        return (left @ right).view(self.layout.shape)

    def _linear(self, inputs: Tensor, weight: Weight, bias: Tensor | None) -> Tensor:
        left, right = weight.factors()
        return nn.functional.linear(nn.functional.linear(inputs, right), left, bias)

    def _anchor(self, weight: Tensor, dtype: torch.dtype) -> Tensor:
        layout = self._layout_of(weight)
        tall = layout.to_frames(weight)
        check_count("rank", self.rank, maximum=tall.shape[-1])
        check_values(tall, dtype)
        left, values, right = _truncated_svd(tall.to(working_dtype(dtype)), self.rank)
        left, right = (_completed(one, values) for one in (left, right))
        if layout.wide:
            left, right = right.conj(), left.conj()
        parts = [self.left._anchor(left, dtype), self.right._anchor(right, dtype)]
        self.layout, self._dtype = layout, dtype
        return torch.cat([*parts, self._coordinates(values).unsqueeze(-2).to(parts[0])], -2)

    def _recentre(self, parameter: Tensor, dtype: torch.dtype) -> Tensor:
        check_values(parameter, dtype)
        left, right, last = self._parts(parameter)
        parts = [self.left._recentre(left, dtype), self.right._recentre(right, dtype)]
        return torch.cat([*parts, last.to(parts[0])], -2)

    def _drawn(self, like: Tensor) -> Tensor:
        assert self.layout is not None
        noise = torch.randn(self.layout.shape, dtype=like.dtype, device=like.device)
        return noise / math.sqrt(3 * self.layout.matrices[-1])  # The scale of torch's layers.

    def extra_repr(self) -> str:
        return f"rank={self.rank}, bounds={self.bounds}"


class FactoredLinear(nn.Linear):
    """A frozen low-rank layer, whose weight is `left @ right`."""

    left: Tensor
    right: Tensor

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """The product, formed at each read."""
        return self.left @ self.right

    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(nn.functional.linear(input, self.right), self.left, self.bias)


def _checked(bounds: Sequence[float]) -> tuple[float, float]:
    try:
        least, greatest = map(float, bounds)
    except (TypeError, ValueError):
        least = greatest = math.nan
    if not (0 <= least <= greatest and 0 < greatest < math.inf):
        raise ValueError(
            f"bounds must be finite (least, greatest) singular values with 0 ≤ least ≤ greatest "
            f"and 0 < greatest, such as (0, 1), but is {bounds!r}."
        )
    return least, greatest


def _truncated_svd(tall: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V. Below double precision, the Gram matrix in double finds V's span sooner."""
    double = torch.promote_types(tall.dtype, torch.float64)
    if tall.dtype == double or 2 * rank > tall.shape[-1] or not has_values(tall):
        left, values, right = torch.linalg.svd(tall, full_matrices=False)
        return left[..., :rank], values[..., :rank], right.mH[..., :rank]
    tall = tall.to(double)
    span = torch.linalg.eigh(tall.mH @ tall)[1][..., -rank:]
    left, values, turn = torch.linalg.svd(tall @ span, full_matrices=False)
    return left, values, span @ turn.mH


def _completed(vectors: Tensor, values: Tensor) -> Tensor:
    """Singular vectors, with dense ones for the zero singular values.

    An SVD gives coordinate axes, which get no gradient if those inputs or outputs are always zero.
    """
    if not has_values(values):
        return vectors
    is_zero = values <= 4 * torch.finfo(values.dtype).eps * values[..., :1]
    if not is_zero.any():
        return vectors
    generator = torch.Generator().manual_seed(0)  # The caller's random state stays as it is.
    noise = torch.randn(vectors.shape, generator=generator, device="cpu").to(vectors)
    dense = torch.linalg.qr(torch.where(is_zero.unsqueeze(-2), noise, vectors))[0]
    return torch.where(is_zero.unsqueeze(-2), dense, vectors)
