"""A shorter way to the derivative of `log_ndtr`, which is most of a probit model's gradient."""

import math

import torch
from torch import Tensor

from torch_stiefel._upstream.dispatch import Call, memory_of
from torch_stiefel.infer.speed.program import Program, record_parts


def with_mills_ratio(program: Program) -> Program:
    """Autograd's exp(−(log Φ(z) + z² / 2)) becomes 2 / erfcx(−z / √2), which cancels nothing."""
    if all(call.name != "special_log_ndtr" for call in program.calls):
        return program
    changing = {memory_of(one) for call in program.calls for one in call.overwritten}
    makers = {_identity(one): call for call in program.calls for one in call.results}

    def argument(tensor: object, name: str, *rest: float) -> Tensor | None:
        """What `tensor` was made from, if by this operator."""
        call = makers.get(_identity(tensor)) if isinstance(tensor, Tensor) else None
        if not call or call.name != name or call.kwargs or memory_of(call.results[0]) in changing:
            return None
        has_tensors = any(isinstance(one, Tensor) for one in call.args[1:])
        return call.args[0] if not rest or (not has_tensors and call.args[1:] == rest) else None

    def rewritten(call: Call) -> list[Call]:
        total = argument(call.args[0], "neg") if call.name == "exp" else None
        z = argument(argument(total, "add"), "special_log_ndtr")
        if total is None or z is None or memory_of(z) in changing:
            return [call]
        squared = argument(argument(makers[_identity(total)].args[1], "div", 2), "pow", 2)
        if squared is None or _identity(squared) != _identity(z) or z.shape != total.shape:
            return [call]
        parts = record_parts(lambda: 2 / torch.special.erfcx(z * -math.sqrt(0.5)), [z])[0]
        return [*parts[:-1], parts[-1]._replace(results=call.results)]

    return program._replace(calls=[one for call in program.calls for one in rewritten(call)])


def _identity(tensor: Tensor) -> object:
    dims = [dim for dim in zip(tensor.shape, tensor.stride(), strict=True) if dim[0] != 1]
    return memory_of(tensor), tensor.storage_offset(), *dims
