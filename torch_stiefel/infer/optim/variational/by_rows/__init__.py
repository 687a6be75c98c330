"""Variational inference for a model with latent sites in each row of its data."""
