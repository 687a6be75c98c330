"""Compiling a recorded program, and whole trajectories on it, to plain C++ for the CPU."""
