"""The supports of frames, registered with `biject_to` and `transform_to`.

Both registries give the polar map, so stock Pyro samplers, guides and `pyro.param` need no set-up.
"""

# The maps name these sets as their codomains, so the sets are defined beside them.
from torch_stiefel.transforms.supports import (  # noqa: F401
    chosen_transform,
    frame_constraint,
    frame_support,
    is_disconnected,
    require_frames,
    special_orthogonal,
    stiefel,
    with_transform,
)

__all__ = ["special_orthogonal", "stiefel"]
