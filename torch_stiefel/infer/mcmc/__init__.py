"""Markov chains on any log density."""
