"""Frames from one matrix Langevin law: the model, and the moves of its Markov chains."""
