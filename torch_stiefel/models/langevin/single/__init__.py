"""Frames from one matrix Langevin distribution: the model, and the kernels of its Markov chains."""
