"""The flips, swaps and rotations of columns that leave a density unchanged."""
