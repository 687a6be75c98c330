"""The small data sets that ship with the library."""

from torch_stiefel.datasets.bullet_lead import BulletLead, load_bullet_lead

__all__ = ["BulletLead", "load_bullet_lead"]
