"""The benchmark problems as a user would write them, in Pyro and in NumPyro, with their data."""

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torch_stiefel.distributions import StiefelUniform

RANK = 3


def dyads(adjacency: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of the eigenmodels: n, rows, columns, and +1 or −1 for each pair."""
    rows, columns = np.tril_indices(len(adjacency), -1)
    return len(adjacency), rows, columns, 2 * adjacency[rows, columns] - 1


def as_tensors(arguments: tuple[Any, ...], device: str) -> tuple[Any, ...]:
    """The same arguments with tensors for arrays."""
    return tuple(
        torch.as_tensor(one, device=device) if isinstance(one, np.ndarray) else one
        for one in arguments
    )


def eigenmodel(n: int, rows: Tensor, columns: Tensor, signs: Tensor) -> None:
    zero = signs.new_zeros(())
    frame = pyro.sample("frame", StiefelUniform(n, RANK, dtype=signs.dtype, device=signs.device))
    eigenvalues = pyro.sample("eigenvalues", dist.Normal(zero, n**0.5).expand([RANK]).to_event(1))
    intercept = pyro.sample("intercept", dist.Normal(zero, 10.0))
    predictor = intercept + ((frame * eigenvalues) @ frame.T)[rows, columns]
    pyro.factor("edges", torch.special.log_ndtr(signs * predictor).sum())


def numpyro_frame(n: int) -> Any:
    """Jauch's polar expansion."""
    import jax.numpy as jnp
    import numpyro

    x = numpyro.sample("x", numpyro.distributions.Normal().expand([n, RANK]).to_event(2))
    values, vectors = jnp.linalg.eigh(x.T @ x)
    return x @ (vectors / jnp.sqrt(values)) @ vectors.T


def numpyro_eigenmodel(n: int, rows: Any, columns: Any, signs: Any) -> None:
    import jax
    import numpyro
    from numpyro.distributions import Normal

    frame = numpyro_frame(n)
    eigenvalues = numpyro.sample("eigenvalues", Normal(0.0, n**0.5).expand([RANK]).to_event(1))
    intercept = numpyro.sample("intercept", Normal(0.0, 10.0))
    predictor = intercept + ((frame * eigenvalues) @ frame.T)[rows, columns]
    numpyro.factor("edges", jax.scipy.special.log_ndtr(signs * predictor).sum())


def ppca_data() -> np.ndarray:
    """100 rows of 50 features, with variances 5, 3 and 1.5 above unit noise."""
    random = np.random.default_rng(0)
    frame = np.linalg.qr(random.standard_normal((50, RANK)))[0]
    scores = random.standard_normal((100, RANK)) * np.sqrt([5, 3, 1.5])
    return scores @ frame.T + random.standard_normal((100, 50))


def ppca(data: Tensor) -> None:
    rows, n = data.shape
    zero = data.new_zeros(())
    frame = pyro.sample("frame", StiefelUniform(n, RANK, dtype=data.dtype, device=data.device))
    variances = pyro.sample("variances", dist.LogNormal(zero + 1, 1.0).expand([RANK]).to_event(1))
    noise = pyro.sample("noise_variance", dist.LogNormal(zero, 1.0))
    explained = (data @ frame).square().sum(0) * variances / (variances + noise)
    log_det = (variances + noise).log().sum() + (n - RANK) * noise.log()
    pyro.factor("data", -(rows * log_det + (data.square().sum() - explained.sum()) / noise) / 2)


def numpyro_ppca(data: Any) -> None:
    import jax.numpy as jnp
    import numpyro
    from numpyro.distributions import LogNormal

    rows, n = data.shape
    frame = numpyro_frame(n)
    variances = numpyro.sample("variances", LogNormal(1.0, 1.0).expand([RANK]).to_event(1))
    noise = numpyro.sample("noise_variance", LogNormal(0.0, 1.0))
    explained = ((data @ frame) ** 2).sum(0) * variances / (variances + noise)
    log_det = jnp.log(variances + noise).sum() + (n - RANK) * jnp.log(noise)
    numpyro.factor("data", -(rows * log_det + ((data**2).sum() - explained.sum()) / noise) / 2)
