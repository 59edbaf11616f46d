"""Files in, Zarr out: readers, stores, exports and the registry of stored variables."""

from neurocohort.storage.errors import InputError
from neurocohort.storage.stores.output import open_cohort, open_results

__all__ = ["InputError", "open_cohort", "open_results"]
