"""Optimising: modes, starts and variational fits."""
