"""An accelerator simulated on the CPU, which is as strict as CUDA and records synchronisations.

Its tensors hold real values but report another device. As on CUDA, they cannot meet host tensors,
host generators or NumPy. It borrows the name of torch's "lazy" device, because a CPU build of torch
refuses to differentiate anything that claims to be on CUDA.
"""

import contextlib
import copy
import functools
import linecache
import os
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE, HOST = torch.device("lazy", 0), torch.device("cpu")
ROOT = str(Path(__file__).parents[2])
# Not all of ROOT, which may hold a virtual environment with Pyro's and geoopt's files.
_OURS = tuple(str(Path(ROOT, name)) + os.sep for name in ("torch_stiefel", "tests", "examples"))
_TORCH = str(Path(torch.__file__).parent) + "/"
# These run operations for their callers, whose lines are the ones to report.
_RELAYS = ("/geometry/batched.py", "/speed/program.py", "/_upstream/dispatch.py", "/masks.py")
aten, _Key, _Generator = torch.ops.aten, torch._C.DispatchKey, torch.Generator

# On CUDA these read a status from the device. QR and most calls of `_ex` functions do not.
LINEAR_ALGEBRA = {
    "_linalg_svd": "svd",
    "_linalg_eigh": "eigh",
    "_linalg_check_errors": "status",
    "linalg_eig": "eig",
    "linalg_lstsq": "lstsq",
    "linalg_matrix_exp": "matrix_exp",
    "linalg_pinv": "pinv",
}
_LU = {"linalg_lu_factor_ex", "linalg_inv_ex", "_linalg_solve_ex", "_linalg_det", "_linalg_slogdet"}
_READS = {"_local_scalar_dense", "equal", "allclose"}
_SIZED_BY_VALUES = {
    *("nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_dim", "unique_consecutive"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_LOOPED = {
    "linalg_qr": "qr",
    "linalg_householder_product": "qr",
    "ormqr": "qr",
    "_linalg_svd": "svd",
}
_LARGEST_BATCHED_SVD, _FEW_FOR_EIGH, _MOST_FOR_EIGH = 32, 16, 32000
# Atomic additions, whose order varies. The first two are also the gradients of gather and
# index_select. Indexing with [] has a gradient that sorts first, and so repeats exactly.
_ATOMIC = {"scatter_add", "index_add", "scatter_reduce", "index_reduce"}
_ONE_BLOCK = 1024  # A cumulative sum of one longer vector is shared among blocks that race.
# These set a flag on a tensor that a wrapper would lose.
_EAGER = {
    aten._conj.default: aten._conj_physical.default,
    aten._neg_view.default: aten.neg.default,
    aten._efficientzerotensor.default: aten.zeros.default,
}


class Event(NamedTuple):
    kind: str
    place: str


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("A simulated tensor was used outside its Simulator.")

    def untyped_storage(self):
        return self.held.untyped_storage()

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("Cannot convert a device tensor to NumPy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def __deepcopy__(self, memo):
        other = self.detach().clone().requires_grad_(self.requires_grad)
        rest = {name: value for name, value in vars(self).items() if name != "held"}
        vars(other).update(copy.deepcopy(rest, memo))
        return other

    def __format__(self, spec):
        return format(self.item(), spec) if self.dim() == 0 else repr(self)

    def __repr__(self):
        return f"DeviceTensor({tuple(self.shape)}, {self.dtype})"


class _AnyGenerator(_Generator):
    is_on_device = {}  # By address, since the dispatcher hands back another Python object.

    def __new__(cls, device="cpu"):
        self = super().__new__(cls)
        cls.is_on_device[self._cdata] = torch.device(device).type == DEVICE.type
        return self


def _is_autocast_enabled(*device_type, ask=torch.is_autocast_enabled):
    return device_type != (DEVICE.type,) and ask(*device_type)


class Simulator(TorchDispatchMode):
    """Inside it, `DEVICE` works.

    Attributes:
        syncs: Each time that the host would wait for a CUDA device.
        strays: Tensors that this repository's code made on the host without naming it, or, if
            `dtype` is given, in another floating-point type.
        loops: Factorisations that CUDA would do one matrix at a time, of a batch so large that
            working column by column on all of it would be quicker; and batches for `eigh` that are
            not passed in pieces.
        races: Floating-point sums whose rounding would differ from run to run on CUDA.
    """

    def __init__(self, dtype=None):
        super().__init__()
        self.dtype, self.syncs, self.strays = dtype, [], []
        self.loops, self.races = [], []

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and hiding from the compiler slows each call.

    @contextlib.contextmanager
    def running(self):
        lifted = torch._C._only_lift_cpu_tensors()
        torch._C._set_only_lift_cpu_tensors(True)  # Shows the copy inside torch.tensor(...).
        try:
            with (
                mock.patch("torch.Generator", _AnyGenerator),
                mock.patch("torch.is_autocast_enabled", _is_autocast_enabled),
                torch.autograd.set_multithreading_enabled(False),
                self,
            ):
                yield self
        finally:
            torch._C._set_only_lift_cpu_tensors(lifted)

    def launched(self, func, results):
        """Called with each operation that ran on the device."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not kwargs and _is_ordinary(func) and type(args[0]) is DeviceTensor:
            ours, theirs = {}, []
            plain = [x.held if type(x) is DeviceTensor else _unwrap(x, ours, theirs) for x in args]
            if not theirs:  # Most calls end here, with nothing to check.
                result = func._op(*plain)
                self.launched(func, result)
                return self._wrap(result, {})
        kwargs, name = kwargs or {}, func._opname
        if func.namespace == "torch_stiefel":
            with self:
                return func._op_dk(_Key.CompositeExplicitAutograd, *args, **kwargs)
        if _is_composite(func):
            with self:
                return func._op_dk(_Key.CompositeImplicitAutograd, *args, **kwargs)
        ours, theirs = {}, []
        plain = _unwrap(args, ours, theirs)
        options = {key: _unwrap(value, ours, theirs) for key, value in kwargs.items()}
        wanted = kwargs.get("device")
        on_device = bool(ours) if wanted is None else wanted.type == DEVICE.type
        if not (ours or on_device):
            result = func(*args, **kwargs)
            is_new = not theirs and isinstance(result, torch.Tensor)
            if is_new and result.is_cpu and result.numel() > 1:
                self._stray("host tensor")
            return result
        self._check(func, args, kwargs, bool(ours), theirs, on_device)
        race = self._check_kernel(name.removesuffix("_"), plain)
        result = _EAGER.get(func, func)(*plain, **options)
        if race:
            result.race = race
        if name == "copy_":
            on_device = isinstance(args[0], DeviceTensor)
        if not on_device:
            return result
        self.launched(func, result)
        return self._wrap(result, ours if func._schema.is_mutable else {})

    def _wrap(self, value, written):
        if isinstance(value, (list, tuple)):
            return type(value)(self._wrap(one, written) for one in value)
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) in written:
            return _reshaped_like_held(written[id(value)])
        if self.dtype and value.dtype != self.dtype and value.is_floating_point():
            self._stray(str(value.dtype))
        return DeviceTensor(value)

    def _check(self, func, args, kwargs, from_device, theirs, on_device):
        name = func._opname
        generator = kwargs.get("generator")
        generators = [one for one in (*args, generator) if _Generator in type(one).__mro__]
        if not all(_AnyGenerator.is_on_device.get(one._cdata) for one in generators):
            raise RuntimeError(f"{func} on the device was given a host generator.")
        if name == "_to_copy":
            if from_device != on_device:
                self._sync("upload" if on_device else "download")
        elif name == "copy_":
            if theirs:
                self._sync("download" if theirs[0] is args[0] else "upload")
        elif name in _INDEXING and isinstance(args[0], DeviceTensor):
            indices = [index for index in args[1] if index is not None]
            if any(index.dtype == torch.bool for index in indices):
                self._sync("mask")
            elif not all(isinstance(index, DeviceTensor) for index in indices):
                self._sync("upload")
            if name != "index" and args[2].dim() and not isinstance(args[2], DeviceTensor):
                raise RuntimeError(f"{func} expected all tensors to be on the same device.")
        elif theirs and not name.endswith("_like") and not name.startswith("new_"):
            # Only elementwise operations take a host scalar, and never as their output.
            takes_scalars = torch.Tag.pointwise in func.tags or name.endswith("_") or "fill" in name
            is_written = func._schema.is_mutable and theirs[0] is args[0]
            if is_written or not takes_scalars or any(one.dim() for one in theirs):
                raise RuntimeError(f"{func} expected all tensors to be on the same device.")
        if name in LINEAR_ALGEBRA:
            self._sync(LINEAR_ALGEBRA[name])
        elif name in _READS or (name == "normal" and isinstance(args[1], DeviceTensor)):
            self._sync("read")  # torch.normal checks the sign of a tensor of deviations.
        elif name in _SIZED_BY_VALUES and kwargs.get("output_size") is None:
            self._sync("size")

    def _check_kernel(self, name, args):
        """Record what only CUDA's kernel would do. A race is also returned, with its entries."""
        if name == "_linalg_eigh" and args[0].shape[:-2].numel() > _MOST_FOR_EIGH:
            raise RuntimeError("cusolver error: the batch is too large for eigh.")
        if name == "_linalg_eigh" and args[0].shape[:-2].numel() > _FEW_FOR_EIGH:
            asked_by = _caller(lambda path: path.startswith(_OURS)).f_code.co_filename
            if not asked_by.endswith(_RELAYS):  # With more data, this batch would be too large.
                self.loops.append(_event("eigh"))
        elif name in _LU and args[0].dim() > 1 and _goes_to_magma(args[0]):
            self._sync("lu")
        elif name in _LOOPED:
            count, sides = args[0].shape[:-2].numel(), args[0].shape[-2:]
            is_batched = name == "_linalg_svd" and max(sides) <= _LARGEST_BATCHED_SVD
            if not is_batched and count > 4 * min(sides) > 0:
                self.loops.append(_event(_LOOPED[name]))
        elif _is_racy(name, args):
            self.races.append(_event(name))
        elif name in _ATOMIC and args[0].is_floating_point():
            is_sum = "reduce" not in name or args[4] not in ("amax", "amin")
            if is_sum and (contested := _contested(name, args)).any():
                self.races.append(_event(name))
                return contested, self.races[-1]
        elif name == "constant_pad_nd" and hasattr(args[0], "race"):
            # The gradient of a padding drops it, and with it any race that was only there.
            contested, event = torch.constant_pad_nd(args[0].race[0], args[1]), args[0].race[1]
            if contested.any():
                return contested, event
            self.races.remove(event)
        return None

    def _sync(self, kind):
        self.syncs.append(_event(kind))

    def _stray(self, kind):
        frame = _caller(lambda path: not path.startswith(_TORCH) and not path.endswith(_RELAYS))
        path = frame.f_code.co_filename
        names_the_host = kind == "host tensor" and "cpu" in linecache.getline(path, frame.f_lineno)
        if path.startswith(_OURS) and not names_the_host:
            self.strays.append(Event(kind, _place(frame)))


def _unwrap(value, ours, theirs):
    """No closure: it would put tensors in a cycle, and torch 2.8 empties those while in use."""
    kind = type(value)
    if kind in (int, float, bool) or value is None:
        return value
    if issubclass(kind, DeviceTensor):
        ours[id(value.held)] = value
        return value.held
    if issubclass(kind, (list, tuple)):
        return [_unwrap(one, ours, theirs) for one in value]
    if issubclass(kind, torch.Tensor):
        theirs.append(value)
    return HOST if kind is torch.device and value.type == DEVICE.type else value


def _contested(name, args):
    """Where an atomic sum has three or more terms. Two, or whole numbers, suit any order."""
    total, dim, index, terms = args[:4]
    if not (total.frac().any() or terms.frac().any()):
        return torch.zeros_like(total, dtype=torch.bool)
    add = torch.scatter_add if "scatter" in name else torch.index_add
    return add((total != 0).long(), dim, index, (terms != 0).long()) > 2


def _goes_to_magma(matrices):
    """Torch's own rule, which `preferred_linalg_library("cusolver")` overrides."""
    return min(matrices.shape[:-2].numel(), *matrices.shape[-2:]) > 16


def _is_racy(name, args):
    if name == "cumsum" and args[0].is_floating_point():
        return args[0].numel() > _ONE_BLOCK and args[0].numel() == args[0].shape[args[1]]
    return name == "bincount" and len(args) > 1 and args[1] is not None


def _event(kind):
    """At the line of this repository that asked for it."""
    frame = _caller(lambda path: path.startswith(_OURS) and not path.endswith(_RELAYS))
    return Event(kind, _place(frame))


@functools.cache
def _is_ordinary(func):
    name, special = func._opname, {"_to_copy", "cumsum", "constant_pad_nd"}
    special = special.union(LINEAR_ALGEBRA, _LU, _READS, _SIZED_BY_VALUES, _INDEXING, _LOOPED)
    is_listed = name in special or name in _ATOMIC or func in _EAGER
    is_random = torch.Tag.nondeterministic_seeded in func.tags
    is_own = func.namespace == "aten" and not _is_composite(func)
    return is_own and not (is_listed or is_random or func._schema.is_mutable)


@functools.cache
def _is_composite(func):
    name, has = func.name(), torch._C._dispatch_has_kernel_for_dispatch_key
    is_known = torch._C._dispatch_has_kernel(name)
    return is_known and has(name, _Key.CompositeImplicitAutograd) and not has(name, _Key.CPU)


def _reshaped_like_held(tensor):
    """Follow an operation such as `squeeze_`, or an `out=` that was resized."""
    held = tensor.held
    if (tensor.shape, tensor.stride()) != (held.shape, held.stride()):
        with torch._C._DisableTorchDispatch():
            tensor.data = DeviceTensor(held)
    return tensor


def _caller(is_wanted):
    frame = sys._getframe()
    while frame.f_back and (
        frame.f_code.co_filename == __file__ or not is_wanted(frame.f_code.co_filename)
    ):
        frame = frame.f_back
    return frame


def _place(frame):
    return f"{frame.f_code.co_filename.removeprefix(ROOT + '/')}:{frame.f_lineno}"
