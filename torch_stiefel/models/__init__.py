"""Ready Bayesian models. Each is a plain Pyro model with one more method, `fit`."""

__all__: list[str] = []
