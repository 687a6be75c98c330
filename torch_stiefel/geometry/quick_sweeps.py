"""The frame of Givens angles and its first derivative, in few passes over memory.

This is the recurrence of `sweeps`. With Pⱼ the product of the cosines up to row j of a chunk, the
carried row is Pⱼ times a running sum of sin θₗ wₗ / Pₗ. Adding 1e-17 to each cosine changes no
entry beyond rounding, and keeps a product of 16 within the range of float64, which is used here.

Columns are held as rows, with shape (batch, k, rows), and in the order in which a sweep meets them.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_stiefel._upstream.autograd import has_values, is_ordinary
from torch_stiefel.geometry.sweeps import CHUNK, angle_table, padded_length, spread, sweep_frame

_LONGEST_DIRECT = 20  # Chunks between which the recurrence is one matrix.
_LEAST = 1.1e-17


class _Recurrence:
    """tⱼ = dⱼ tⱼ₋₁ + xⱼ, for the decays d of p sweeps, of shape (p, batch, 1, rows)."""

    def __init__(self, decays: Tensor, in_place: bool) -> None:
        self.in_place = in_place
        self.chunks = decays.shape[-1] // CHUNK or 1, min(decays.shape[-1], CHUNK)
        products = (decays + _LEAST).view(*decays.shape[:-1], *self.chunks).cumprod(-1)
        self.products, whole, count = products.flatten(-2), products[..., -1], self.chunks[0]
        if count > _LONGEST_DIRECT:
            whole = pad(whole, (0, padded_length(count) - count))
            self.coarse = _Recurrence(whole, in_place)
            self.weights = whole / self.coarse.products
        elif count > 1:
            earlier = torch.ones(count, count, dtype=torch.bool, device=decays.device).tril(-1)
            # At [l, j], the decay over chunks l to j − 1.
            across = torch.where(earlier, 1.0, whole).cumprod(-1).triu()
            self.across = pad(across, (1, -1)).unbind()

    def sums(self, terms: Tensor, sweep: int) -> Tensor:
        """t / P from x / P, which it may overwrite. Both have shape (batch, k, rows)."""
        count = self.chunks[0]
        if count == 1:
            return terms.cumsum(-1)
        sums = terms.view(*terms.shape[:-1], *self.chunks)
        sums = sums.cumsum_(-1) if self.in_place else sums.cumsum(-1)  # vmap has only the second.
        if count > _LONGEST_DIRECT:
            totals = pad(sums[..., -1], (0, self.weights.shape[-1] - count)) * self.weights[sweep]
            outflow = self.coarse.sums(totals, sweep) * self.coarse.products[sweep]
            inflow = pad(outflow[..., : count - 1], (1, 0))
        else:
            inflow = sums[..., -1].bmm(self.across[sweep])
        return sums.add_(inflow.unsqueeze(-1)).flatten(-2)


class _Sweeps:
    def __init__(self, angles: Tensor, table: Tensor, in_place: bool) -> None:
        flat = angles.reshape(angles.shape[:-1].numel(), angles.shape[-1]).double()
        turns = spread(flat, table).transpose(0, 1).unsqueeze(2)
        cosines, sines = turns.cos(), turns.sin()
        self.recurrence = _Recurrence(cosines, in_place)
        self.products = self.recurrence.products[..., :-1]
        self.cosines, self.taking = cosines.unbind(), (sines / self.recurrence.products).unbind()
        self.giving = (sines[..., 1:] * self.products).unbind()

    def carried(self, columns: Tensor, sweep: int) -> Tensor:
        """What meets each row after the first, divided by `products`."""
        return self.recurrence.sums(columns * self.taking[sweep], sweep)[..., :-1]

    def turn_(self, columns: Tensor, carried: Tensor, sweep: int) -> None:
        columns.mul_(self.cosines[sweep])[..., 1:].addcmul_(self.giving[sweep], carried, value=-1)


def _new_tables(n: int, p: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """`angle_table` from the last row and from the first, and where each angle's torque lies."""
    table = angle_table(n, p, device)
    first, second = torch.triu_indices(p, n, 1, device=device)
    return table.flip(-1), table, first * (table.shape[-1] - 1) + second - 1


_stored_tables = functools.lru_cache(8)(_new_tables)


def _tables(like: Tensor, n: int, p: int) -> tuple[Tensor, Tensor, Tensor]:
    is_storable = is_ordinary(like) and not torch.is_inference_mode_enabled()
    return (_stored_tables if is_storable else _new_tables)(n, p, like.device)


class QuickFrame(torch.autograd.Function):
    """The gradient undoes the sweeps one by one, so no state between them is stored.

    A sweep's adjoint is its inverse, which is the same sweep from the other end. So the columns
    and their gradient go back side by side.
    """

    @staticmethod
    def forward(angles: Tensor, n: int, p: int) -> Tensor:
        sweeps = _Sweeps(angles, _tables(angles, n, p)[0], has_values(angles))
        batch, _, rows = sweeps.cosines[0].shape
        columns = pad(sweeps.products.new_ones(batch, p, 1), (0, rows - 1))
        for i in reversed(range(p)):
            part = columns[:, i:]
            sweeps.turn_(part, sweeps.carried(part, i), i)
        return columns[..., -n:].mT.view(*angles.shape[:-1], n, p).flip(-2).to(angles.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, int], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        angles, frame = ctx.saved_tensors
        n, p = frame.shape[-2:]
        if not torch.compiler.is_compiling() and torch.is_grad_enabled():
            vjp = torch.func.vjp(lambda angles: sweep_frame(angles, n, p), angles)[1]
            return vjp(gradient)[0], None, None
        _, table, positions = _tables(angles, n, p)
        sweeps, torques = _Sweeps(angles, table, has_values(gradient)), []
        pairs = torch.stack([frame.mT, gradient.mT], -2).reshape(-1, 2 * p, n).double()
        pairs = pad(pairs, (0, table.shape[-1] - n))
        for i in range(p):
            part = pairs[:, 2 * i :]
            carried = sweeps.carried(part, i)
            torque = part[:, 1::2, 1:] * carried[:, ::2]
            torques.append(torque.addcmul_(part[:, ::2, 1:], carried[:, 1::2], value=-1).sum(1))
            if i < p - 1:
                sweeps.turn_(part[:, 2:], carried[:, 2:], i)
        torque = torch.stack(torques, 1) * sweeps.products.squeeze(2).transpose(0, 1)
        in_angles = torque.flatten(1).index_select(1, positions)
        return in_angles.view(angles.shape).to(angles.dtype), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, angles: Tensor, n: int, p: int) -> tuple[Tensor, int]:
        return QuickFrame.apply(angles.movedim(in_dims[0], 0), n, p), 0
