"""The science: a function for each kind of analysis, from Dataset to Dataset, and what those are made of."""

from pkgutil import iter_modules, resolve_name
from typing import Any

from neurocohort.pipeline import analyses

_PLACES = {"DataError": "errors", "PCALDA": "learn.estimator", "tensor_measures": "diffusion.tensor"} | {
    each.name: f"analyses.{each.name}" for each in iter_modules(analyses.__path__) if not each.ispkg
}

__all__ = sorted(_PLACES)


def __getattr__(name: str) -> Any:
    # Imported on first use: the scientific stack takes seconds, and `check` needs none of it.
    if name not in _PLACES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name(f"{__name__}.{_PLACES[name]}:{name}")


def __dir__() -> list[str]:
    return __all__
