"""The science: arrays, xarray and Dask collections in and out."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neurocohort.pipeline.learn.estimator import PCALDA

__all__ = ["PCALDA"]


def __getattr__(name: str) -> Any:
    # scikit-learn takes seconds to import, and most callers of this package never need it.
    if name == "PCALDA":
        from neurocohort.pipeline.learn.estimator import PCALDA

        return PCALDA
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
