"""The operators that work entry by entry, as C++ expressions in their arguments' own names."""

import re
from typing import Any

import torch
from torch import Tensor

from torch_stiefel.infer.speed.native.statements import TYPES, UnsupportedError, Writer, flag

_UNARY = (
    "acos acosh asin asinh atan atanh cos cosh digamma erf erfc erfinv exp exp2 expm1 lgamma log "
    "log10 log1p log2 sigmoid sin sinh sqrt tan tanh"
)
_SPECIAL = "erfcx i0e i1e log_ndtr ndtri"
_BINARY = "atan2 copysign floor_divide fmod hypot remainder"
_ROUNDINGS = {"ceil": "ceil", "floor": "floor", "trunc": "trunc", "round": "rint"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
_POWERS = {
    0: "splat<V>(1)",
    1: "self",
    2: "self * self",
    3: "self * self * self",
    4: "(self * self) * (self * self)",
    0.5: "sqrt(self)",
    -0.5: "1 / sqrt(self)",
    -1: "1 / self",
    -2: "1 / (self * self)",
}
_SIGN = f"{flag('self > 0')} - {flag('self < 0')}"
_NORMAL_CDF = "erfc(self * T(-0.7071067811865476)) * T(0.5)"
_GELU_CDF = "sigmoid(self * (T(1.5957691216057308) + T(0.07135481627260025) * self * self))"

# T is the type in which torch computes the operator, and V is T or a vector of it.
EXPRESSIONS = {
    **{name: f"{name}(self)" for name in _UNARY.split()},
    **{f"special_{name}": f"{name}(self)" for name in _SPECIAL.split()},
    **{name: f"{name}(self, other)" for name in _BINARY.split()},
    **{name: f"{function}(self)" for name, function in _ROUNDINGS.items()},
    **{name: flag(f"self {sign} other") for name, sign in _COMPARISONS.items()},
    **{
        f"logical_{name}": flag(f"(self != 0) {sign} (other != 0)") for name, sign in _LOGIC.items()
    },
    **{f"bitwise_{name}": f"self {sign} other" for name, sign in _LOGIC.items()},
    **dict.fromkeys(["clone", "_to_copy"], "self"),
    "copy": "src",
    "fill": "value",
    "zero": "V{}",
    "add": "self + alpha * other",
    "sub": "self - alpha * other",
    "rsub": "other - alpha * self",
    "mul": "self * other",
    "div": "self / other",
    "neg": "-self",
    "abs": "fabs(self)",
    "reciprocal": "1 / self",
    "rsqrt": "1 / sqrt(self)",
    "pow": "pow(self, exponent)",
    "polygamma": "trigamma(self)",
    "addcmul": "self + value * tensor1 * tensor2",
    "addcdiv": "self + value * tensor1 / tensor2",
    "lerp": "weight < T(0.5) ? self + weight * (end - self) : end - (1 - weight) * (end - self)",
    "sign": _SIGN,
    "sgn": _SIGN,
    "isnan": flag("self != self"),
    "isinf": flag("fabs(self) == T(INFINITY)"),
    "isposinf": flag("self == T(INFINITY)"),
    "isneginf": flag("self == -T(INFINITY)"),
    "logical_not": flag("self == 0"),
    "bitwise_not": "~self",
    "where": "condition != 0 ? self : other",
    "masked_fill": "mask != 0 ? value : self",
    "maximum": "larger(self, other)",
    "minimum": "smaller(self, other)",
    "clamp": "smaller(larger(self, min), max)",
    "clamp_min": "larger(self, min)",
    "clamp_max": "smaller(self, max)",
    "nan_to_num": "self != self ? nan : fabs(self) < T(INFINITY) ? self : "
    "self > 0 ? posinf : neginf",
    "relu": "larger(self, V{})",
    "threshold_backward": "self <= threshold ? V{} : grad_output",
    "sigmoid_backward": "grad_output * (1 - output) * output",
    "tanh_backward": "grad_output * (1 - output * output)",
    "gelu": f"self * {_NORMAL_CDF}",
    "gelu_backward": f"grad_output * ({_NORMAL_CDF} + "
    "self * exp(self * self * T(-0.5)) * T(0.3989422804014327))",
    "elu": "scale * (self > 0 ? self : alpha * expm1(self * input_scale))",
    "elu_backward": "grad_output * scale * (self_or_result > 0 ? splat<V>(1) : "
    "alpha * input_scale * exp(self_or_result * input_scale))",
    "leaky_relu": "self > 0 ? self : self * negative_slope",
    "leaky_relu_backward": "self > 0 ? grad_output : grad_output * negative_slope",
    "softplus": "self * beta > threshold ? self : softplus(self * beta) / beta",
    "softplus_backward": "self * beta > threshold ? grad_output : "
    "grad_output * sigmoid(self * beta)",
    "log_sigmoid_forward": "-softplus(-self)",
    "log_sigmoid_backward": "grad_output * sigmoid(-self)",
    "logaddexp": "self == other ? self + T(0.6931471805599453) : larger(self, other) + "
    "softplus(-fabs(self - other))",
    "xlogy": "(self == 0) & (other == other) ? V{} : self * log(other)",
    "special_xlog1py": "(self == 0) & (other == other) ? V{} : self * log1p(other)",
}
_GELU_BY_TANH = {
    "gelu": f"self * {_GELU_CDF}",
    "gelu_backward": f"grad_output * {_GELU_CDF} * (1 + (1 - {_GELU_CDF}) * self * "
    "(T(1.5957691216057308) + T(0.21406444881780074) * self * self))",
}
_OF_FLOATS_ONLY = {"isinf", "isposinf", "isneginf", "pow", "nan_to_num", *_ROUNDINGS}


def write_pointwise(writer: Writer, name: str, given: dict[str, Any], out: Tensor) -> None:
    """One of the `EXPRESSIONS`, with the arguments `given` by name."""
    dtype = out.dtype
    if dtype == torch.bool and name.startswith("bitwise"):
        name = name.replace("bitwise", "logical")
    is_test = EXPRESSIONS[name].endswith("splat<V>(1) : V{})") and name not in ("sign", "sgn")
    if is_test:
        dtype = torch.result_type(given["self"], given.get("other", given["self"]))
    if dtype not in TYPES or (name in _OF_FLOATS_ONLY and not dtype.is_floating_point):
        raise UnsupportedError
    expression, given = _special_case(name, given, dtype)
    if expression in given and isinstance(given[expression], Tensor):
        return writer.copy(out, given[expression])
    reads = {}
    for word in dict.fromkeys(re.findall(r"\w+", expression)):
        if isinstance(value := given.get(word), Tensor):
            reads[word] = value
        elif word in given and _is_structural(value):
            expression = re.sub(rf"\b{word}\b", f"splat<V>({int(given[word])})", expression)
        elif word in given:
            reads[word] = torch.tensor(value, dtype=dtype, device="cpu")
    if out.dtype == torch.bool and not is_test:
        expression = flag(f"({expression}) != 0")
    return writer.compute([(out, expression)], dtype, reads)


def _is_structural(number: object) -> bool:
    """Other numbers may come from the data, and stay out of the source so that it can be reused."""
    return number in (-1, 0, 1, 2)


def _special_case(name: str, given: dict[str, Any], dtype: torch.dtype) -> tuple[str, dict]:
    if given.get("decimals") or given.get("n", 1) != 1:
        raise UnsupportedError
    if given.get("rounding_mode") == "floor":
        name = "floor_divide"
    elif given.get("rounding_mode"):
        if not dtype.is_floating_point:
            raise UnsupportedError
        return "trunc(self / other)", given
    elif given.get("approximate") == "tanh":
        return _GELU_BY_TANH[name], given
    elif name == "pow":
        if not isinstance(given["exponent"], Tensor) and given["exponent"] in _POWERS:
            return _POWERS[given["exponent"]], given
    elif name == "clamp" and (given["min"] is None or given["max"] is None):
        name = "clamp_max" if given["min"] is None else "clamp_min"
    elif name == "nan_to_num":
        most = torch.finfo(dtype).max
        stated = {key: value for key, value in given.items() if value is not None}
        given = {"nan": 0, "posinf": most, "neginf": -most} | stated
    elif given.get("is_result") and name == "elu_backward":
        negative = "input_scale * (self_or_result + alpha * scale)"
        return f"grad_output * (self_or_result > 0 ? scale : {negative})", given
    elif given.get("alpha") == 1:
        return EXPRESSIONS[name].replace("alpha * ", ""), given
    return EXPRESSIONS[name], given
