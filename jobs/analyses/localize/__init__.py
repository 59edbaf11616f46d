"""The analyses that say where the groups differ: ``shave``, ``prune`` and ``voxelwise``."""

from neurocohort.jobs.analyses.localize.settings import Localizing, Prune, Shave, Voxelwise

__all__ = ["Localizing", "Prune", "Shave", "Voxelwise"]
