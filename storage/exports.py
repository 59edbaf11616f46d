"""The writers under the name that scripts made from release 0.1's examples import."""

from neurocohort.storage.writers.images import write_gradients, write_nifti
from neurocohort.storage.writers.tables import write_table

__all__ = ["write_gradients", "write_nifti", "write_table"]
