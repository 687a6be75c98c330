"""Gaussian approximations and modes on the manifold: a Pyro guide, and two engines."""
