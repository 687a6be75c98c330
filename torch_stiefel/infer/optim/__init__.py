"""Optimising: one L-BFGS for modes and starts, the variational engine, and the guide for SVI."""
