"""Finding by test the column flips and swaps that a model cannot see, and undoing them in draws."""

from torch_stiefel.infer.density.symmetry.undo import undo_symmetries

__all__ = ["undo_symmetries"]
