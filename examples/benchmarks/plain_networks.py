"""The network models as one would write them in NumPyro, with the same sites and default priors."""

from typing import Any

import numpy as np


def numpyro_network(
    matrix: np.ndarray,
    rank: int,
    outcome: str = "binary",
    node_effects: bool = False,
) -> None:
    """The eigenmodel if `matrix` is symmetric, otherwise the bilinear one. NaN is unobserved."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    def frame(name: str, size: int) -> Any:  # Jauch's polar expansion.
        x = numpyro.sample(name, dist.Normal().expand([size, rank]).to_event(2))
        values, vectors = jnp.linalg.eigh(x.T @ x)
        return x @ (vectors / jnp.sqrt(values)) @ vectors.T

    def effects(side: str, size: int) -> Any:
        variance = numpyro.sample(f"{side}_variance", dist.InverseGamma(1.0, 0.02 * unit**2))
        distribution = dist.Normal(0.0, jnp.sqrt(variance)).expand([size]).to_event(1)
        return numpyro.sample(f"{side}_effects", distribution)

    (n, m), observed = matrix.shape, ~np.isnan(matrix)
    is_symmetric = np.array_equal(matrix, matrix.T, equal_nan=True)
    rows, columns = np.nonzero(np.tril(observed) if is_symmetric else observed)
    y = matrix[rows, columns]
    centre, unit = (y.mean(), y.std()) if outcome == "continuous" else (0.0, 1.0)
    if is_symmetric:
        left = right = frame("frame", n)
        distribution = dist.Normal(0.0, n**0.5 if outcome == "binary" else n * unit)
        scales = numpyro.sample("eigenvalues", distribution.expand([rank]).to_event(1))
    else:
        left, right = frame("left_frame", n), frame("right_frame", m)
        distribution = dist.HalfNormal((n * m) ** 0.5 * unit)
        scales = numpyro.sample("singular_values", distribution.expand([rank]).to_event(1))
    mean = left * scales @ right.T + numpyro.sample("intercept", dist.Normal(centre, 10 * unit))
    if node_effects:
        first = effects("node" if is_symmetric else "sender", n)
        mean += first[:, None] + (first if is_symmetric else effects("receiver", m))
    mean = mean[rows, columns]
    if outcome == "binary":
        numpyro.factor("edges", jax.scipy.special.log_ndtr((2 * y - 1) * mean).sum())
    elif outcome == "continuous":
        variance = numpyro.sample("noise_variance", dist.LogNormal(2 * np.log(unit) - 2, 3.0))
        numpyro.sample("edges", dist.Normal(mean, jnp.sqrt(variance)), obs=y)
    elif outcome == "count":
        dispersion = numpyro.sample("dispersion", dist.LogNormal(-1.0, 2.0))
        numpyro.sample("edges", dist.NegativeBinomial2(jnp.exp(mean), 1 / dispersion), obs=y)
    else:
        levels, codes = np.unique(y, return_inverse=True)
        distribution = dist.LogNormal(-1.0, 1.5).expand([len(levels) - 2]).to_event(1)
        cutpoints = jnp.pad(jnp.cumsum(numpyro.sample("cutpoint_gaps", distribution)), (1, 0))
        below = jax.scipy.special.ndtr(cutpoints - mean[:, None])
        chances = jnp.diff(below, prepend=0.0, append=1.0)
        numpyro.sample("edges", dist.Categorical(chances), obs=codes)
