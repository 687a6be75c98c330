"""Steering trajectories by a recording of the gradient.

Both ends of a trajectory are evaluated by the model itself, so a recording cannot bias the draws.
"""

import contextlib

import torch
from torch import Tensor

from torch_stiefel.infer.density.target import Target, agree, trial_point
from torch_stiefel.infer.speed.recording import Recording


def with_replay(target: Target, position: Tensor) -> Target:
    """A faster target for positions of this shape, or `target` if it cannot be recorded."""
    if target.density is target.joint and not target.joint.vectorised:
        return target
    with contextlib.suppress(Exception):  # Whatever the cause, the plain route still works.
        first = trial_point(target, position)
        recording = Recording(lambda x: [target.gradient(x)], first)
        second = trial_point(target, first)
        if agree(recording(second), [target.gradient(second)]):
            return _ReplayedTarget(target, recording)
    return target


class _ReplayedTarget(Target):
    def __init__(self, plain: Target, recording: Recording) -> None:
        super().__init__(plain.space, plain.joint, plain.density)
        self._recording = recording

    def gradient(self, position: Tensor) -> Tensor:
        if position.shape == self._recording.input.shape:
            try:
                return self._recording(position)[0]
            except torch.linalg.LinAlgError:
                pass
        return super().gradient(position)
