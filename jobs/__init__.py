"""Studies: the study file, the cluster, the stages, the analyses, the report and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neurocohort.jobs.prediction.scores import predict
    from neurocohort.jobs.runner import run

__all__ = ["predict", "run"]

_MODULES = {"predict": "prediction.scores", "run": "runner"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line answers --help at once.
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
