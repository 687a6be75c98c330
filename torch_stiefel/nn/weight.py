"""A parametrised weight: its map and its parameter, kept in step whoever changes either."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from torch_stiefel._upstream import huggingface
from torch_stiefel._upstream.autograd import (
    has_values,
    is_ordinary,
    is_pretending,
    records,
    runs_while_tracing,
)
from torch_stiefel._upstream.parametrize import NoticesCasts, QuickChain, chains, is_replica
from torch_stiefel._upstream.storage import Watched, version
from torch_stiefel._utils.arrays import from_array
from torch_stiefel._utils.modes import full_precision
from torch_stiefel._utils.warnings import warn
from torch_stiefel.nn import compiled, ranks
from torch_stiefel.nn._nearest import check_weight, working_dtype
from torch_stiefel.nn.base import WeightMap
from torch_stiefel.nn.reads import Reads

_LIVING: "weakref.WeakSet[Weight]" = weakref.WeakSet()


class Placeholder:
    """A plain tensor that takes a weight's place while other code initialises or loads it."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def put(self, value: Tensor) -> None:
        """Take what was assigned to the weight."""
        self.tensor = value.detach().clone()

    def notice(self, parameter: Tensor) -> None:
        """Learn that the map's parameter was replaced."""

    def leave(self, at_once: bool) -> None:
        """Hand the value over to the map, if the other code has finished."""


class Weight(NoticesCasts, QuickChain):
    """Torch's list of one tensor's parametrisations, when the first is a `WeightMap`."""

    label = "The weight"
    torch_options: tuple[str | None, bool] = (None, True)  # orthogonal_map, use_trivialization
    is_tied = False
    placeholder: Placeholder | None = None
    heirs: tuple[tuple[nn.Module, str], ...] = ()  # Who holds the parameter after `freeze`.
    group: Any = None  # The `Group` that maps it with others, in which it has the place `slot`.
    slot: int
    _sharded: Any = None
    _reads: Reads
    _factors: Reads

    @classmethod
    def of(cls, chain: ParametrizationList) -> Self:
        """Turn torch's list into this class, in place."""
        if not isinstance(chain, cls):
            chain.__class__ = cls
            chain._start()  # type: ignore[operator]
        return chain  # type: ignore[return-value]

    def _start(self) -> None:
        self._reads, self._factors = Reads(), Reads()
        _LIVING.add(self)

    @property
    def map(self) -> WeightMap:
        """The first parametrisation."""
        return self._modules["0"]  # type: ignore[return-value]  # Indexing is slow.

    @property
    def trained(self) -> Tensor:
        """The parameter that the optimiser holds. Under FSDP2 `original` may be a passing copy."""
        return self.parameter() if self._sharded is None else self._sharded

    def settled_parameter(self) -> Tensor:
        """The whole parameter, after any write to the weight has taken effect."""
        if torch.compiler.is_compiling():
            _settle_all()
            return self.original
        self.settle()
        return ranks.whole(self.parameter())

    def read(self) -> Tensor:
        found = None if self.group is None else self.group.read(self)
        return self() if found is None else found

    def forward(self) -> Tensor:
        parameter = self.settled_parameter()
        if torch.compiler.is_compiling():
            if len(self) == 1 and compiled.may_store(self.map, parameter):
                return compiled.stored_weight(self.map, parameter).to(parameter.dtype)
            return self._evaluate(parameter)
        if self.placeholder is not None:
            return self.placeholder.tensor
        layer = huggingface.layer_being_merged()
        if layer is not None and self in chains(layer).values():
            raise RuntimeError(
                f"{self.label} must stay {self.map.describes}, so no adapter can be merged into "
                "it. Nothing of it has changed. Call torch_stiefel.nn.freeze(model), then merge."
            )
        if len(self) > 1 or is_replica(self) or not is_ordinary(parameter):
            return self._evaluate(parameter)
        if records(parameter):
            return self._reads.watch(self.map(parameter), self._moment())
        (weight,) = self._reads.reuse(lambda: (self.map(parameter),), self.state(parameter))
        return self._reads.watch(weight, self._moment())

    def state(self, parameter: Tensor) -> list[Tensor]:
        """All that the first parametrisation's value depends on."""
        return [parameter, *self.map.buffers()]

    def factors(self) -> tuple[Tensor, ...]:
        """The two matrices whose product is a low-rank weight, stored as a weight would be."""
        parameter = self.settled_parameter()
        low_rank: Any = self.map

        def compute() -> tuple[Tensor, ...]:
            return tuple(one.to(parameter.dtype) for one in low_rank._factors(parameter))

        if records(parameter) or not is_ordinary(parameter) or is_replica(self):
            return compute()
        return self._factors.reuse(compute, self.state(parameter))

    def _evaluate(self, value: Tensor) -> Tensor:
        for parametrization in self:
            value = parametrization(value)
        return value

    @torch.no_grad()
    def value(self) -> Tensor:
        """The weight, as a new tensor that has no link to the layer."""
        self.settle()
        return self._evaluate(ranks.whole(self.trained))

    @torch.no_grad()
    def right_inverse(self, value: Tensor) -> None:
        """Take the allowed weight nearest to `value`."""
        if self.placeholder is not None:
            self.placeholder.put(from_array(value))
            return
        value = ranks.whole(from_array(value))
        for later in reversed(list(self)[1:]):
            value = later.right_inverse(value)  # type: ignore[operator]
        self.assign(value)

    @full_precision
    @torch.no_grad()
    def assign(self, value: Tensor) -> None:
        """Make the first parametrisation give the allowed weight nearest to `value`."""
        check_weight(value)
        value = value.to("meta") if self.trained.is_meta else value
        self._set(self.map._anchor(value, self.trained.dtype))

    @full_precision
    @torch.no_grad()
    def reanchor(self, dtype: torch.dtype | None = None) -> None:
        """Centre the map on the present weight, for a parameter that will have this dtype."""
        self.settle()
        self._set(self.map._recentre(ranks.whole(self.trained), dtype or self.trained.dtype))

    def _set(self, parameter: Tensor) -> None:
        self._reads.forget()
        if has_values(parameter):
            ranks.agree([parameter, *self.map.buffers()], ranks.groups_of(self.trained))
        self.write(parameter)

    @torch.no_grad()
    def write(self, parameter: Tensor) -> None:
        """Copy a whole tensor into the parameter, and into FSDP2's copy of it."""
        for target in {self.trained, self.original}:
            target.copy_(ranks.laid_out_like(target, parameter).to(target.device))

    def check_simple(self, user: str) -> None:
        """Refuse a weight that is complex or tied, neither of which `user` can hold."""
        if self.is_tied or self.original.is_complex():
            kind = "tied to another" if self.is_tied else "complex"
            raise ValueError(f"{self.label} is {kind}, and {user} takes single real weights.")

    def _moment(self) -> object:
        trained = self.trained
        return id(trained), version(trained)

    def settle(self) -> None:
        """Obey or refuse what was written in place to the weight since it was read."""
        if self.placeholder is not None:
            self.placeholder.leave(at_once=False)
        elif self._reads and not is_replica(self) and not is_pretending():
            for written, is_current in self._reads.take_writes(self._moment()):
                if reason := self._take(written) if is_current else "Training has moved on since.":
                    warn(
                        f"{self.label} was written to in place, and has kept its value. {reason} "
                        "To take the nearest allowed weight, assign: `layer.weight = value`. To "
                        "edit it freely, call torch_stiefel.nn.freeze first.",
                        UserWarning,
                    )

    def _take(self, written: Watched) -> str | None:
        """Assign what was written, or say why not. A weight without a value takes any."""
        try:
            if written.before.isfinite().all():
                self.map._fitted(written.now, self.trained.dtype)
            self.assign(written.now)
        except (TypeError, ValueError) as error:
            return str(error)
        return None

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        """As torch's. Whoever lists a model's parameters or buffers passes through here."""
        if not torch.compiler.is_compiling():
            self.settle()
        return super().named_modules(*args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self.settle()
        if huggingface.adapter_transfer(kwargs.get("prefix", "")) == "get":
            return kwargs["destination"]  # The owner has given its plain key instead.
        return super().state_dict(*args, **kwargs)

    def train(self, mode: bool = True) -> Self:
        if self.placeholder is not None:
            self.placeholder.leave(at_once=True)
        return super().train(mode)

    @contextmanager
    def _converting(self, convert: Callable[[Tensor], Tensor]) -> Iterator[Callable[..., Tensor]]:
        self.settle()
        self._reads, self._factors = Reads(), Reads()
        if self.group is not None:
            self.group.forget()
        old, base = self.trained, next(self.map.buffers())
        was_meta, dtype = old.is_meta, convert(base.new_empty(0, dtype=old.dtype)).dtype
        is_narrowed = old.dtype != dtype != working_dtype(dtype)
        if is_narrowed and has_values(old) and ranks.whole(old).isfinite().all():
            self.reanchor(dtype)  # The base keeps the digits that the parameter is about to lose.
        yield convert
        if was_meta and not self.trained.is_meta:  # Left as it is, it might pass for a weight.
            self.trained.detach().fill_(torch.nan)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "original":
            if ranks.is_sharded(value):
                self._notice_shards(value)
            if self.placeholder is not None:
                self.placeholder.notice(value)
            for owner, owners_name in self.heirs:
                setattr(owner, owners_name, value)
        super().__setattr__(name, value)

    @torch.no_grad()
    def _notice_shards(self, shards: Any) -> None:
        """FSDP2 mixes the ranks' parameters, but would leave each rank its own base."""
        if self._sharded is None and ranks.all_have_values(shards):
            parameter = ranks.whole(self.original).clone()
            ranks.agree([parameter, *self.map.buffers()], ranks.groups_of(shards))
            shards.copy_(ranks.laid_out_like(shards, parameter).to(shards.device))
        # After a forward pass it may hold a copy that is sharded over fewer ranks.
        if self._sharded is None or self._sharded.device_mesh == shards.device_mesh:
            vars(self)["_sharded"] = shards

    def __getstate__(self) -> dict[str, Any]:
        self.settle()
        passing = ("_reads", "_factors", "group")  # A group that is copied finds its weights again.
        return {name: one for name, one in super().__getstate__().items() if name not in passing}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start()


def weights_of(owner: nn.Module) -> dict[str, Weight]:
    """The weights that this module holds itself, by name."""
    found = chains(owner).items()
    return {name: Weight.of(chain) for name, chain in found if isinstance(chain[0], WeightMap)}


@runs_while_tracing
def _settle_all() -> None:
    for weight in list(_LIVING):
        weight.settle()
