"""What a sampler should tune on: the sites' values, with free rotations taken out."""

import torch
from torch import Tensor

from torch_stiefel._utils.random import seeded
from torch_stiefel.infer.density.model_density import ModelDensity
from torch_stiefel.infer.density.target import Target


class IdentifiedParts:
    """From positions (rows, size) to a tensor (rows, ...) for each site.

    Frames are given themselves, since their coordinates may hold slow parts that no one sees. If a
    frame Q turns freely, each block that turns with it is multiplied by QᵀC for a fixed C. That
    cancels the rotation, which no trajectory then chases.
    """

    def __init__(self, density: ModelDensity, target: Target, position: Tensor) -> None:
        self._target, self._rotations, self._leads = target, density.free_rotations, []
        frames = {site.name for site in density.space.sites if site.frames}
        for rotation in self._rotations:
            lead = max(rotation.blocks, key=lambda block: block.axis.site in frames)
            with seeded(0):
                probe = torch.randn_like(lead.matrix(target.mapped(position))[0]).mT
            self._leads.append((lead, probe))

    def __call__(self, position: Tensor) -> list[Tensor]:
        space, mapped = self._target.space, self._target.mapped(position)
        turning = {block.axis.site for rotation in self._rotations for block in rotation.blocks}
        parts = {
            site.name: mapped[site.name] if site.frames or site.name in turning else x
            for site, x in zip(space.sites, space.split(position), strict=True)
        }
        parts |= {name: parts[name].clone() for name in turning}
        for rotation, (lead, probe) in zip(self._rotations, self._leads, strict=True):
            turn = lead.matrix(mapped) @ probe
            for block in rotation.blocks:
                block.rotate_(parts, turn)
        return list(parts.values())
