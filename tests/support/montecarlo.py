"""Comparisons whose tolerance is the Monte Carlo error of the draws."""

import torch

# A correct estimate is this many standard errors off about once in 150000 comparisons.
Z_LIMIT = 4.5
_ROUNDING = 1e-9


def standard_error(draws):
    """Standard error of the mean of independent draws, shaped (draws, ...)."""
    return draws.double().std(0) / len(draws) ** 0.5


def batch_means(chains, batches=40):
    """Nearly independent means of runs of draws, from chains shaped (chains, draws, ...)."""
    per_chain = -(-batches // len(chains))
    usable = chains.shape[1] // per_chain * per_chain
    return chains[:, :usable].double().unflatten(1, (per_chain, -1)).mean(2).flatten(0, 1)


def z_score(draws, expected, expected_error=0.0):
    """Largest distance, in standard errors, from the mean of independent draws to `expected`."""
    expected = torch.as_tensor(expected, dtype=torch.float64, device=draws.device)
    extra = torch.as_tensor(expected_error, dtype=torch.float64, device=draws.device)
    error = torch.hypot(standard_error(draws), extra) + _ROUNDING
    return ((draws.double().mean(0) - expected).abs() / error).max().item()


def assert_mean(draws, expected, expected_error=0.0):
    """Independent draws, shaped (draws, ...), have this mean."""
    z = z_score(draws, expected, expected_error)
    assert z < Z_LIMIT, f"mean {draws.double().mean(0)} is {z:.1f} standard errors from {expected}"


def assert_chain_mean(chains, expected, expected_error=0.0):
    """Markov chains, shaped (chains, draws, ...), have this mean."""
    assert_mean(batch_means(chains), expected, expected_error)


def assert_evidence(evidence, log_likelihood):
    """It is the likelihood's mean over independent prior draws, and a factor of 2 would show."""
    peak = log_likelihood.max()
    weights = (log_likelihood - peak).exp()
    expected = (weights.mean().log() + peak).item()
    error = (evidence.error**2 + (standard_error(weights) / weights.mean()).item() ** 2) ** 0.5
    assert abs(evidence.value - expected) < Z_LIMIT * error < 0.69, (evidence, expected, error)
