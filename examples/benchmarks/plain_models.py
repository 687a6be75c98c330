"""The benchmark problems as a user would write them, in Pyro and in NumPyro, with their data.

Both sides compute each likelihood in the same way, with one normaliser for each concentration.
"""

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torch_stiefel.distributions import MatrixFisher, MatrixLangevin, StiefelUniform

RANK = 3
DOUBLE = {"dtype": torch.float64}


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


def numpyro_frame(*shape: int, name: str = "x") -> Any:
    """Jauch's polar expansion. Short frames get our repulsion, without which NUTS diverges."""
    import jax.numpy as jnp
    import numpyro

    x = numpyro.sample(name, numpyro.distributions.Normal().expand(shape).to_event(len(shape)))
    values, vectors = jnp.linalg.eigh(x.mT @ x)
    if (repulsion := 20 - (shape[-2] - shape[-1])) > 0:
        numpyro.factor(f"{name}_repulsion", repulsion / 2 * jnp.log(values).sum())
    return x @ ((vectors / jnp.sqrt(values)[..., None, :]) @ vectors.mT)


def numpyro_eigenmodel(n: int, rows: Any, columns: Any, signs: Any) -> None:
    import jax
    import numpyro
    from numpyro.distributions import Normal

    frame = numpyro_frame(n, RANK)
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
    frame = numpyro_frame(n, RANK)
    variances = numpyro.sample("variances", LogNormal(1.0, 1.0).expand([RANK]).to_event(1))
    noise = numpyro.sample("noise_variance", LogNormal(0.0, 1.0))
    explained = ((data @ frame) ** 2).sum(0) * variances / (variances + noise)
    log_det = jnp.log(variances + noise).sum() + (n - RANK) * jnp.log(noise)
    numpyro.factor("data", -(rows * log_det + ((data**2).sum() - explained.sum()) / noise) / 2)


def completion_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of two fifths of a noisy 40 × 25 matrix of rank 3."""
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.standard_normal((n, RANK)))[0] for n in (40, 25))
    matrix = left * [30, 20, 12] @ right.T + 0.5 * random.standard_normal((40, 25))
    rows, columns = np.nonzero(random.random((40, 25)) < 0.4)
    return rows.copy(), columns.copy(), matrix[rows, columns]


def completion(rows: Tensor, columns: Tensor, values: Tensor) -> None:
    zero, like = values.new_zeros(()), {"dtype": values.dtype, "device": values.device}
    left = pyro.sample("left", StiefelUniform(40, RANK, **like))
    right = pyro.sample("right", StiefelUniform(25, RANK, **like))
    scales = pyro.sample("scales", dist.LogNormal(zero + 3, 1.0).expand([RANK]).to_event(1))
    noise = pyro.sample("noise", dist.LogNormal(zero, 1.0))
    mean = ((left * scales) @ right.T)[rows, columns]
    pyro.sample("values", dist.Normal(mean, noise).to_event(1), obs=values)


def numpyro_completion(rows: Any, columns: Any, values: Any) -> None:
    import numpyro
    from numpyro.distributions import LogNormal, Normal

    left, right = numpyro_frame(40, RANK, name="left"), numpyro_frame(25, RANK, name="right")
    scales = numpyro.sample("scales", LogNormal(3.0, 1.0).expand([RANK]).to_event(1))
    noise = numpyro.sample("noise", LogNormal(0.0, 1.0))
    mean = ((left * scales) @ right.T)[rows, columns]
    numpyro.sample("values", Normal(mean, noise).to_event(1), obs=values)


def synchronisation_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Noisy RᵢRⱼᵀ for all pairs of 12 unknown rotations and the identity, which comes first."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        truth = StiefelUniform(3, 3, special=True, **DOUBLE).sample((13,))
        truth[0] = torch.eye(3)
        first, second = np.tril_indices(13, -1)
        return first, second, MatrixFisher(10 * truth[first] @ truth[second].mT).sample().numpy()


def synchronisation(first: Tensor, second: Tensor, relative: Tensor) -> None:
    like = {"dtype": relative.dtype, "device": relative.device}
    with pyro.plate("cameras", 12):
        rotations = pyro.sample("rotations", StiefelUniform(3, 3, special=True, **like))
    kappa = pyro.sample("kappa", dist.LogNormal(relative.new_full((), 2.0), 1.0))
    poses = torch.cat([torch.eye(3, **like)[None], rotations])
    with pyro.plate("pairs", len(relative)):
        distribution = MatrixFisher.from_concentration(poses[first] @ poses[second].mT, kappa)
        pyro.sample("relative", distribution, obs=relative)


def numpyro_synchronisation(first: Any, second: Any, relative: Any) -> None:
    """Rotations come from unit quaternions, and the normaliser from its closed form."""
    import jax.numpy as jnp
    import numpyro
    from jax.scipy.special import i0e, i1e
    from numpyro.distributions import LogNormal, Normal

    raw = numpyro.sample("raw", Normal().expand([12, 4]).to_event(2))
    length = jnp.linalg.norm(raw, axis=-1, keepdims=True)
    numpyro.factor("repulsion", 20 * jnp.log(length).sum())
    x, y, z, w = (raw / length).T
    halves = [
        [0.5 - y * y - z * z, x * y - z * w, x * z + y * w],
        [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w],
        [x * z - y * w, y * z + x * w, 0.5 - x * x - y * y],
    ]
    rotations = numpyro.deterministic("rotations", 2 * jnp.array(halves).transpose(2, 0, 1))
    kappa = numpyro.sample("kappa", LogNormal(2.0, 1.0))
    poses = jnp.concatenate([jnp.eye(3)[None], rotations])
    agreement = (poses[first] @ poses[second].mT * relative).sum()
    normaliser = 3 * kappa + jnp.log(i0e(2 * kappa) - i1e(2 * kappa))
    numpyro.factor("relative", kappa * agreement - len(relative) * normaliser)


def two_level_data() -> np.ndarray:
    """10 frames of 3 × 2 from each of 8 groups, whose modes scatter about one mean."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mean = StiefelUniform(3, 2, **DOUBLE).sample()
        groups = MatrixLangevin(mean * mean.new_tensor([20, 10])).sample((8,))
        return MatrixLangevin(groups * mean.new_tensor([30, 15])).sample((10,)).numpy()


def two_level(frames: Tensor) -> None:
    count, size, n, p = frames.shape
    prior = dist.LogNormal(frames.new_full((p,), 3.0), 1.0).to_event(1)
    mean = pyro.sample("mean", StiefelUniform(n, p, dtype=frames.dtype, device=frames.device))
    between, within = pyro.sample("between", prior), pyro.sample("within", prior)
    with pyro.plate("groups", size):
        modes = pyro.sample("modes", MatrixLangevin.from_concentration(mean, between))
        with pyro.plate("members", count):
            pyro.sample("frames", MatrixLangevin.from_concentration(modes, within), obs=frames)


def numpyro_two_level(frames: Any) -> None:
    """On 3 × 2 frames Z is the mean of I₀(κ₁r) I₀(κ₂r), with r² = 1 − t² for uniform t."""
    import jax.numpy as jnp
    import numpyro
    from jax.scipy.special import i0e, logsumexp

    nodes, weights = (part[16:] for part in np.polynomial.legendre.leggauss(32))

    def normaliser(kappa: Any) -> Any:
        x = kappa[:, None] * np.sqrt(1 - nodes**2)
        return logsumexp((x + jnp.log(i0e(x))).sum(0) + np.log(weights))

    count, size, n, p = frames.shape
    prior = numpyro.distributions.LogNormal(3.0, 1.0).expand([p]).to_event(1)
    mean = numpyro.deterministic("mean", numpyro_frame(n, p))
    between, within = numpyro.sample("between", prior), numpyro.sample("within", prior)
    modes = numpyro_frame(size, n, p, name="modes")
    numpyro.factor("groups", (mean * between * modes).sum() - size * normaliser(between))
    numpyro.factor("frames", (modes * within * frames).sum() - count * size * normaliser(within))


def _low_rank(random: np.random.Generator, n: int, m: int, scales: list[float]) -> np.ndarray:
    left, right = (np.linalg.qr(random.standard_normal((k, len(scales))))[0] for k in (n, m))
    return left * scales @ right.T


def _factors(n: int, m: int, rank: int, scale: Tensor) -> tuple[Tensor, Tensor]:
    """U diag(d) and V, for uniform frames and half-normal d."""
    like = {"dtype": scale.dtype, "device": scale.device}
    left = pyro.sample("left", StiefelUniform(n, rank, **like))
    right = pyro.sample("right", StiefelUniform(m, rank, **like))
    return left * pyro.sample("scales", dist.HalfNormal(scale).expand([rank]).to_event(1)), right


def _numpyro_factors(n: int, m: int, rank: int, scale: float) -> tuple[Any, Any]:
    import numpyro

    left, right = numpyro_frame(n, rank, name="left"), numpyro_frame(m, rank, name="right")
    prior = numpyro.distributions.HalfNormal(scale).expand([rank]).to_event(1)
    return left * numpyro.sample("scales", prior), right


def regression_data() -> tuple[np.ndarray, np.ndarray]:
    """1000 rows of 40 inputs and 20 outputs, with coefficients of rank 3 and t₄ noise."""
    random = np.random.default_rng(0)
    inputs = random.standard_normal((1000, 40))
    return inputs, inputs @ _low_rank(random, 40, 20, [3, 2, 1]) + random.standard_t(4, (1000, 20))


def regression(inputs: Tensor, outputs: Tensor) -> None:
    one = inputs.new_ones(())
    left, right = _factors(inputs.shape[1], outputs.shape[1], RANK, 5 * one)
    noise = pyro.sample("noise", dist.HalfNormal(2 * one))
    errors = dist.StudentT(4 * one, inputs @ left @ right.T, noise)
    pyro.sample("outputs", errors.to_event(2), obs=outputs)


def numpyro_regression(inputs: Any, outputs: Any) -> None:
    import numpyro
    from numpyro.distributions import HalfNormal, StudentT

    left, right = _numpyro_factors(inputs.shape[1], outputs.shape[1], RANK, 5.0)
    noise = numpyro.sample("noise", HalfNormal(2.0))
    numpyro.sample("outputs", StudentT(4.0, inputs @ left @ right.T, noise), obs=outputs)


def counts_data() -> np.ndarray:
    """200 × 60 Poisson counts whose log means are 1 plus a matrix of rank 3."""
    random = np.random.default_rng(0)
    return random.poisson(np.exp(1 + _low_rank(random, 200, 60, [40, 30, 20]))).astype(float)


def counts(table: Tensor) -> None:
    one = table.new_ones(())
    left, right = _factors(*table.shape, RANK, 50 * one)
    intercept = pyro.sample("intercept", dist.Normal(0 * one, 5.0))
    pyro.sample("table", dist.Poisson((intercept + left @ right.T).exp()).to_event(2), obs=table)


def numpyro_counts(table: Any) -> None:
    import jax.numpy as jnp
    import numpyro

    left, right = _numpyro_factors(*table.shape, RANK, 50.0)
    log_mean = numpyro.sample("intercept", numpyro.distributions.Normal(0.0, 5.0)) + left @ right.T
    numpyro.factor("table", (table * log_mean - jnp.exp(log_mean)).sum())


def svd_data() -> np.ndarray:
    """A 60 × 40 matrix with singular values 60, 50, 30 and 15, plus unit noise."""
    random = np.random.default_rng(0)
    return _low_rank(random, 60, 40, [60, 50, 30, 15]) + random.standard_normal((60, 40))


def svd(table: Tensor) -> None:
    one = table.new_ones(())
    left, right = _factors(*table.shape, 4, 100 * one)
    noise = pyro.sample("noise", dist.HalfNormal(2 * one))
    pyro.sample("table", dist.Normal(left @ right.T, noise).to_event(2), obs=table)


def numpyro_svd(table: Any) -> None:
    import numpyro
    from numpyro.distributions import HalfNormal, Normal

    left, right = _numpyro_factors(*table.shape, 4, 100.0)
    noise = numpyro.sample("noise", HalfNormal(2.0))
    numpyro.sample("table", Normal(left @ right.T, noise), obs=table)
