"""What every kind of analysis provides. Checking a study imports this, so heavy imports wait for ``run``."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.pipeline.settings import MayBeEmpty, OneOrMore, Settings, Text
from neurocohort.storage.errors import InputError, listed, nearest_hint
from neurocohort.storage.places import Place
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.variables import FIBRE_MEASURES

if TYPE_CHECKING:
    import xarray as xr

    from neurocohort.jobs.analyses.job import Job
    from neurocohort.jobs.config.study import Study
    from neurocohort.jobs.report.parts import Part
    from neurocohort.jobs.validation.participants import Participants


class Analysis(Settings):
    """Unless a subclass does the work itself, the module of its ``kind``, beside its own, has those functions."""

    is_native: ClassVar[bool] = False  # whether it reads the subjects' stores, and so needs no common space

    kind: str
    measures: OneOrMore[Text] = Field(
        [], description="All images, or all tables; by default `fa`, or the first measure"
    )
    where: MayBeEmpty[dict[Text, OneOrMore[Text]]] = Field(
        {}, description="A subgroup by any columns, such as `{sex: F, scanner: [A, B]}`"
    )

    def settled(self, study: "Study") -> Self:
        """Fill in the defaults that depend on the study's inputs."""
        return self

    def chosen_measures(self, study: "Study") -> list[str]:
        return self.measures or ["fa" if "fa" in study.measures else next(iter(study.measures or study.inputs))]

    def all_measures(self, study: "Study") -> list[str]:
        return self.chosen_measures(study)

    def check(self, study: "Study", participants: "Participants") -> list[str]:
        """Raise what cannot be estimated, and give warnings."""
        self.check_measures(study)
        if len(participants.rows_where(self.where)) < 2:
            raise InputError("it has fewer than two subjects.")
        return []

    def check_measures(self, study: "Study") -> None:
        refuse_structures(self.all_measures(study), study)
        check_measures(self.all_measures(study), list(study.measures))
        if len({name in study.image_measures for name in self.chosen_measures(study)}) > 1:
            raise InputError(f"`measures` mixes tables and images ({listed(self.measures)}). Give each an analysis.")

    def check_scan(self, study: "Study", scan: DwiInput, bval: np.ndarray, bvec: np.ndarray) -> None:
        """Raise ``DataError`` if it cannot use a scan with these gradients."""
        return None

    def uses(self, study: "Study") -> list[str]:
        """Name the cohort's parts that the result depends on. A change to any other leaves it current."""
        return ["subject", "group", *self.uses_of_measures(study)]

    def uses_of_measures(self, study: "Study") -> list[str]:
        measures = self.all_measures(study)
        return [*measures, *(["mask"] if set(measures) & set(study.image_measures) else [])]

    def records(self, study: "Study") -> object:
        """Give what its stores say of the study, beside its own settings."""
        return None

    def stores(self, name: str, out: Output) -> list[Place]:
        return [out.result(name)]

    def verify(self, name: str, out: Output) -> None:
        """Raise ``DamagedError`` if one of its stores besides the result is not as it was written."""
        return None

    @property
    def _module(self) -> Any:
        return import_module(f"..{self.kind}", type(self).__module__)

    def run(self, job: "Job") -> "xr.Dataset":
        """Give the result; the workers write whatever of it is lazy."""
        return self._module.run(self, job)

    def annotate(self, result: "xr.Dataset", study: "Study") -> "xr.Dataset | None":
        """Bring up to date what takes no new run, such as the names of regions. None if nothing changes."""
        return None

    def export(self, name: str, result: "xr.Dataset", out: Output) -> None:
        """Write maps and tables."""
        self._module.export(name, result, out)

    def summary(self, result: "xr.Dataset") -> list[str]:
        """Say the result in a few plain sentences."""
        return self._module.summary(result)

    def methods(self, result: "xr.Dataset") -> str:
        """Say what was done, as a paper would. The report lists the references that it cites."""
        return self._module.methods(result)

    def section(self, result: "xr.Dataset") -> list["Part"]:
        """Give the tables and figures of the report."""
        return self._module.section(result)


def check_measures(measures: Sequence[str], known: Sequence[str]) -> None:
    for number, name in enumerate(measures):
        if name not in known and name in FIBRE_MEASURES:
            raise InputError(f"`{name}` is measured along fibres, which takes a `dwi` input and `kind: biomarkers`.")
        if name not in known:
            raise InputError(f"no input gives the measure `{name}`. {nearest_hint(name, known)}")
        if name in measures[:number]:
            raise InputError(f"the measure `{name}` is listed twice.")


def refuse_structures(measures: Sequence[str], study: "Study") -> None:
    if named := [name for name in measures if name in study.structures]:
        raise InputError(
            f"`{named[0]}` holds {study.structures[named[0]].kind}, which only `shape` and `asymmetry` take."
        )
