"""The operators that work entry by entry, as C++ expressions in their arguments' own names."""

import re
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.speed.native.loops import TYPES, UnsupportedError, Writer

_IN_LIBM = (
    "acos acosh asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor lgamma log log10 "
    "log1p log2 sin sinh sqrt tan tanh trunc abs"
)
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
_POWERS = {
    0: "1",
    1: "self",
    2: "self * self",
    3: "self * self * self",
    0.5: "std::sqrt(self)",
    -0.5: "1 / std::sqrt(self)",
    -1: "1 / self",
    -2: "1 / (self * self)",
}
_SIGN = "(self > 0) - (self < 0)"

# T is the type in which torch computes the operator.
EXPRESSIONS = {
    **{name: f"std::{name}(self)" for name in _IN_LIBM.split()},
    **{name: f"self {sign} other" for name, sign in _COMPARISONS.items()},
    **{f"logical_{name}": f"(self != 0) {sign} (other != 0)" for name, sign in _LOGIC.items()},
    **{f"bitwise_{name}": f"self {sign} other" for name, sign in _LOGIC.items()},
    **dict.fromkeys(["clone", "_to_copy"], "self"),
    "copy": "src",
    "fill": "value",
    "zero": "0",
    "add": "self + alpha * other",
    "sub": "self - alpha * other",
    "rsub": "other - alpha * self",
    "mul": "self * other",
    "div": "self / other",
    "neg": "-self",
    "reciprocal": "1 / self",
    "rsqrt": "1 / std::sqrt(self)",
    "pow": "std::pow(self, exponent)",
    "atan2": "std::atan2(self, other)",
    "hypot": "std::hypot(self, other)",
    "addcmul": "self + value * tensor1 * tensor2",
    "addcdiv": "self + value * tensor1 / tensor2",
    "lerp": "weight < 0.5 ? self + weight * (end - self) : end - (1 - weight) * (end - self)",
    "sign": _SIGN,
    "sgn": _SIGN,
    "isnan": "self != self",
    "logical_not": "self == 0",
    "bitwise_not": "~self",
    "where": "condition ? self : other",
    "masked_fill": "mask ? value : self",
    "maximum": "larger(self, other)",
    "minimum": "smaller(self, other)",
    "clamp": "smaller(larger(self, min), max)",
    "clamp_min": "larger(self, min)",
    "clamp_max": "smaller(self, max)",
    "nan_to_num": "self != self ? nan : std::abs(self) < INFINITY ? self : "
    "self > 0 ? posinf : neginf",
    "relu": "larger(self, T(0))",
    "threshold_backward": "self <= threshold ? 0 : grad_output",
    "sigmoid": "sigmoid(self)",
    "sigmoid_backward": "grad_output * (1 - output) * output",
    "tanh_backward": "grad_output * (1 - output * output)",
    "softplus": "self * beta > threshold ? self : softplus(self * beta) / beta",
    "softplus_backward": "grad_output * (self * beta > threshold ? 1 : sigmoid(self * beta))",
    "log_sigmoid_forward": "-softplus(-self)",
    "log_sigmoid_backward": "grad_output * sigmoid(-self)",
    "logaddexp": "self == other ? self + T(M_LN2) : larger(self, other) + "
    "softplus(-std::abs(self - other))",
    "xlogy": "self == 0 && other == other ? 0 : self * std::log(other)",
    "special_xlog1py": "self == 0 && other == other ? 0 : self * std::log1p(other)",
    "special_log_ndtr": "log_ndtr(self)",
    "special_ndtri": "ndtri(self)",
    "digamma": "digamma(self)",
}
_TAKE_ANY_TYPE = {*_COMPARISONS, "isnan", "logical_not", *(f"logical_{one}" for one in _LOGIC)}


def write_pointwise(writer: Writer, name: str, given: dict[str, Any], out: Tensor) -> None:
    """One of the `EXPRESSIONS`, with the arguments `given` by name."""
    dtype = out.dtype
    if name in _TAKE_ANY_TYPE:
        dtype = torch.result_type(given["self"], given.get("other", given["self"]))
    if dtype not in TYPES or given.get("rounding_mode"):
        raise UnsupportedError
    expression, given = _special_case(name, given, dtype)
    operands, declarations = {"out": out}, f"using T = {TYPES[dtype]}; "
    for word in dict.fromkeys(re.findall(r"\w+", expression)):
        if word in given:
            value = given[word]
            if not isinstance(value, Tensor) and not _is_structural(value):
                value = torch.tensor(value, dtype=dtype, device="cpu")
            if isinstance(value, Tensor):
                operands[f"in_{word}"], value = value, f"in_{word}"
                value += " != 0" * (dtype == torch.bool)
            else:
                value = int(value)
            declarations += f"{'bool' if word in ('condition', 'mask') else 'T'} {word} = {value}; "
    writer.each(
        f"{declarations}out = ({expression}){' != 0' * (out.dtype == torch.bool)};", **operands
    )


def _is_structural(number: complex) -> bool:
    """Other numbers may come from the data, and stay out of the source so that it can be reused."""
    return number in (-1, 0, 1, 2)


def _special_case(name: str, given: dict[str, Any], dtype: torch.dtype) -> tuple[str, dict]:
    if name == "pow":
        if not dtype.is_floating_point:
            raise UnsupportedError
        if not isinstance(given["exponent"], Tensor) and given["exponent"] in _POWERS:
            return _POWERS[given["exponent"]], given
    elif name == "clamp" and (given["min"] is None or given["max"] is None):
        name = "clamp_max" if given["min"] is None else "clamp_min"
    elif name == "bitwise_not" and dtype == torch.bool:
        name = "logical_not"
    elif name == "nan_to_num":
        if not dtype.is_floating_point:
            raise UnsupportedError
        most = torch.finfo(dtype).max
        stated = {key: value for key, value in given.items() if value is not None}
        given = {"nan": 0, "posinf": most, "neginf": -most} | stated
    return EXPRESSIONS[name], given
