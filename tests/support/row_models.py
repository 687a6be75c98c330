"""Small ready models with known answers, for testing the engines behind `fit`."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch.utils.data import DataLoader

from torch_stiefel.distributions import StiefelUniform
from torch_stiefel.infer.optim.minibatches import LoaderBatches, TensorBatches
from torch_stiefel.models.base import ReadyModel


class RowModel(ReadyModel):
    def _minibatches(self, data, method, batch_size):
        if isinstance(data, DataLoader):
            return LoaderBatches(data, torch.zeros((), dtype=torch.float64))
        return None if batch_size is None else TensorBatches(data, batch_size)


class NoisyFrames(RowModel):
    """Rows are a frame plus unit noise, so its posterior is Langevin with parameter their sum."""

    def __call__(self, data, batch=None):
        rows, weight = (data, 1.0) if batch is None else batch
        frame = pyro.sample("frame", StiefelUniform(*rows.shape[1:], dtype=rows.dtype))
        pyro.deterministic("corner", frame[0, 0])
        pyro.factor("tilt", weight * (rows * frame).sum())

    def _handwritten_density(self, data, batch=None):
        rows, weight = (data, 1.0) if batch is None else batch
        total = weight * rows.sum(0)

        def density(values, with_density):
            frames = values["frame"]
            return (total * frames).sum((1, 2)).double(), {"frame": total.expand_as(frames)}

        return density


class FlatPPCA(RowModel):
    """PPCA of rank 2 under flat priors, written plainly, from a poor start of the data's size."""

    def __call__(self, data, batch=None):
        rows, weight = (data, 1.0) if batch is None else batch
        n = rows.shape[1]

        def flat(name, distribution):
            return pyro.sample(name, distribution.mask(False))

        frame = pyro.sample("frame", StiefelUniform(n, 2, dtype=rows.dtype))
        variances = flat("variances", dist.HalfNormal(rows.new_ones(2)).to_event(1))
        noise = flat("noise", dist.HalfNormal(rows.new_ones(())))
        white = (rows - flat("mean", dist.Normal(rows.new_zeros(n), 1).to_event(1))) / noise.sqrt()
        explained = ((white @ frame).square() * (variances / (variances + noise))).sum()
        log_det = (n - 2) * noise.log() + (variances + noise).log().sum()
        with poutine.scale(scale=weight):
            pyro.factor("rows", -(white.square().sum() - explained + len(rows) * log_det) / 2)

    def _start(self, data, method, options):
        size = data.var(0).mean()
        return {"variances": size * data.new_tensor([2, 1]), "noise": size, "mean": data[0]}

    def _align(self, samples):
        return samples | {"variances": samples["variances"].sort(descending=True).values}


def regression(inputs, outputs, batch_size):
    weights = pyro.sample("weights", dist.Normal(inputs.new_zeros(inputs.shape[1]), 1).to_event(1))
    with pyro.plate("rows", len(inputs), subsample_size=batch_size) as rows:
        pyro.sample("outputs", dist.Normal(inputs[rows] @ weights, 1), obs=outputs[rows])


def spiked_rows(count, n, dtype):
    frame = StiefelUniform(n, 2, dtype=torch.float64).sample()
    scores = torch.randn(count, 2, dtype=torch.float64) * frame.new_tensor([5, 3])
    return (scores @ frame.T + torch.randn(count, n, dtype=torch.float64) + 2).to(dtype)


def noisy_frames(count, n=5, p=2):
    frame = StiefelUniform(n, p, dtype=torch.float64).sample()
    return frame + torch.randn(count, n, p, dtype=torch.float64)
