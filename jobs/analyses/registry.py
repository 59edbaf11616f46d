"""The kinds of analysis that a study can ask for."""

import os
from collections.abc import Callable, Mapping
from functools import reduce
from operator import or_
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from neurocohort.jobs.config.study import Study
from neurocohort.pipeline.settings import MayBeEmpty, Name, as_written
from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.yaml_files import read_yaml

if TYPE_CHECKING:
    import xarray as xr

    from neurocohort.jobs.analyses.outputs import Outputs

# Each kind's options and function, in ``neurocohort.pipeline.analyses``, and its ``Outputs``, in this package. They are
# named and not imported, as `check` needs only the options, and a run only the kinds that it has.
KINDS = {
    "classify": ("options.predictive:Classify", "classify:classify", "classify.outputs:OUTPUTS"),
    "regress": ("options.predictive:Regress", "regress:regress", "regress.outputs:OUTPUTS"),
    "pca": ("pca:Pca", "pca:pca", "pca:OUTPUTS"),
    "shave": ("options.regions:Shave", "shave:shave", "localize.shave:OUTPUTS"),
    "prune": ("options.regions:Prune", "prune:prune", "localize.prune:OUTPUTS"),
    "voxelwise": ("options.regions:Voxelwise", "voxelwise:voxelwise", "localize.voxelwise:OUTPUTS"),
    "regions": ("options.regions:Regions", "regions:regions", "regions.outputs:OUTPUTS"),
    "biomarkers": ("options.biomarkers:Biomarkers", "biomarkers:biomarkers", "biomarkers.outputs:OUTPUTS"),
    "shape": ("options.shapes:Shape", "shape:shape", "shape.outputs:SHAPE"),
    "asymmetry": ("options.shapes:Asymmetry", "asymmetry:asymmetry", "shape.outputs:ASYMMETRY"),
}

_OPTIONS = [resolve_name(f"neurocohort.pipeline.analyses.{options}") for options, _, _ in KINDS.values()]
AnyOptions: Any = Annotated[reduce(or_, _OPTIONS), Field(discriminator="kind")]


def function_of(kind: str) -> Callable[..., "xr.Dataset"]:
    return resolve_name(f"neurocohort.pipeline.analyses.{KINDS[kind][1]}")


def outputs_of(kind: str) -> "Outputs":
    return resolve_name(f"{__package__}.{KINDS[kind][2]}")


class WholeStudy(Study):
    analyses: MayBeEmpty[dict[Name, AnyOptions]] = Field({}, description="Named analyses")


def load_study(source: str | os.PathLike[str] | Mapping[str, Any]) -> Study:
    """Read a study file, or take its keys from a mapping, whose paths then start from the working directory."""
    if isinstance(source, Mapping):
        return WholeStudy.from_settings(as_written(source), Path.cwd() / "<study>")
    if (file := Path(source).absolute()).is_dir():
        raise InputError(f"{file} is a folder. Give the study file, such as {file / 'study.yaml'}.")
    notes: list[Note] = []
    return WholeStudy.from_settings(read_yaml(file, notes), file, notes)
