"""A constraint that is registered in a model's `__init__`, under Hugging Face's `from_pretrained`.

That builds the model on the meta device, and then sets only the tensors that its state dict names.
So until it has finished, the layer offers a plain weight beside its own keys.
"""

import torch
from torch import Tensor, nn

from torch_stiefel._upstream.huggingface import is_loaded, is_loading, mark_loaded
from torch_stiefel._utils.warnings import warn
from torch_stiefel.nn.old_releases import fill_missing_signs
from torch_stiefel.nn.ties import holders_of, share
from torch_stiefel.nn.weight import Placeholder, Weight


class Awaited(Placeholder):
    """The plain weight that a checkpoint may hold."""

    def __init__(self, weight: Weight) -> None:
        super().__init__(nn.Parameter(weight.map._on_meta().to(weight.original.dtype)))
        self.weight = weight

    def put(self, value: Tensor) -> None:
        if value.is_meta:
            return
        if is_loaded(value):
            self.tensor = value
            for own in (self.weight.original, *self.weight.map.buffers()):
                if own.is_meta:
                    mark_loaded(own)
        else:  # Empty memory, which the model's initialiser may fill.
            self.tensor = nn.Parameter(torch.full_like(value, torch.nan))

    def notice(self, parameter: Tensor) -> None:
        if is_loaded(parameter):
            mark_loaded(self.tensor)

    def leave(self, at_once: bool) -> None:
        """`from_pretrained` ends by calling `eval`."""
        weight = self.weight
        if is_loading() and (not at_once or (self.tensor.is_meta and weight.original.is_meta)):
            return
        weight.placeholder, holders = None, holders_of(vars(self), "tensor")
        if is_loaded(weight.original) and not weight.original.is_meta:
            fill_missing_signs(weight.map)
            if not all(is_loaded(one) for one in weight.map.buffers()):
                raise RuntimeError(
                    f"{weight.label} was saved by another parametrisation, which from_pretrained "
                    "cannot convert. Build the model from its config, and call load_state_dict."
                )
        elif not self.tensor.is_meta:
            self._take_plain()
        for module, name in holders:
            share(weight, module, name)

    def _take_plain(self) -> None:
        weight, plain = self.weight, self.tensor.detach()
        old = weight.original
        new = plain.new_empty(old.shape)
        weight.original = (
            nn.Parameter(new, old.requires_grad) if isinstance(old, nn.Parameter) else new
        )
        if not is_loaded(self.tensor):
            weight.assign(plain if plain.isfinite().all() else weight.map._drawn(plain))
            return
        weight.assign(plain)
        try:
            weight.map._check_equal(weight.value(), plain)
        except ValueError as error:
            warn(f"{weight.label} took the nearest to the checkpoint's. {error}", UserWarning)
