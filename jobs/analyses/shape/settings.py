"""The settings of ``shape`` and ``asymmetry``. The module of each kind's name does its work."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from neurocohort.jobs.analyses.base import Analysis
from neurocohort.jobs.analyses.comparison import (
    AnySplits,
    Comparison,
    DecisionThreshold,
    Folds,
    Permutations,
    Requirements,
    expecting,
)
from neurocohort.pipeline.settings import Text
from neurocohort.storage.errors import InputError, listed, nearest_hint
from neurocohort.storage.stores.variables import NATIVE

if TYPE_CHECKING:
    from neurocohort.jobs.config.study import Study
    from neurocohort.jobs.validation.participants import Participants

_FITTING = {"join_within", "matching", "refine", "vertices", "template", "template_rounds"}


class OfShapes(Comparison):
    is_native: ClassVar[bool] = True

    join_within: float = Field(
        50,
        ge=0,
        le=1000,
        description="Fitting: the widest gap between pieces that is bridged, mm; 0 keeps the largest piece alone",
    )
    matching: Literal["assignment", "closest"] = Field("assignment", description="Fitting: `assignment` or `closest`")
    refine: bool = Field(
        True, description="Fitting: `false` projects the warped template along its normals, as the thesis does"
    )
    vertices: int = Field(1300, ge=100, le=5000, description="Fitting: of the template")
    template: Text | None = Field(
        None, description="Fitting: the id of the subject to start from; by default a typical one"
    )
    template_rounds: int = Field(2, ge=0, le=10, description="Fitting: how often the template is moved to the mean")
    brain_size: bool = Field(True, description="Scale each structure by its brain's ellipsoid")
    size: Literal["remove", "keep"] = Field("remove", description="`remove` or `keep`")
    weighted: bool | None = Field(
        None,
        description="Let steady points count more in the alignment; by default for surfaces, and not for landmarks",
    )
    variance: float = Field(0.95, gt=0, le=1, description="The share that the modes hold")
    permutations: Permutations = Field(1000, description="0 skips the tests")

    def chosen_measures(self, study: "Study") -> list[str]:
        return self.measures or list(study.structures)[:1]

    def fitting(self, study: "Study") -> list[Any]:
        """Give what decides the fitted surfaces. Analyses that agree in this share them."""
        return [self.chosen_measures(study), self.model_dump(include=_FITTING)]

    def check_measures(self, study: "Study") -> None:
        if not study.structures:
            raise InputError("it takes an input of kind `labels`, `ventricles` or `landmarks`, and the study has none.")
        name, *more = self.chosen_measures(study)
        if more:
            raise InputError(f"it takes one structure, not {listed(self.measures)}. Give each an analysis.")
        if name not in study.structures:
            hint = nearest_hint(name, list(study.structures))
            raise InputError(f"`{name}` is no input of kind `labels`, `ventricles` or `landmarks`. {hint}")
        if study.structures[name].kind == "landmarks" and (unused := sorted(self.model_fields_set & _FITTING)):
            raise InputError(f"`{unused[0]}` is for surfaces, and `{name}` holds landmarks. Take it out.")

    def check(self, study: "Study", participants: "Participants") -> list[str]:
        if self.template and self.template not in participants.ids:
            raise InputError(f"`template` is no subject's id. {nearest_hint(self.template, participants.ids)}")
        if study.group:
            return super().check(study, participants)
        return [*Analysis.check(self, study, participants), "the study has no `group`, so no groups are compared."]

    def uses_of_measures(self, study: "Study") -> list[str]:
        return [NATIVE + name for name in self.chosen_measures(study)]


class Shape(OfShapes):
    kind: Literal["shape"]
    components: Annotated[
        Literal["variance", "auto"] | Annotated[int, Field(ge=1)], expecting("variance, auto or a whole number from 1")
    ] = Field(
        "variance",
        description="The modes that Fisher's direction uses: those that hold `variance`, a number, or `auto`",
    )
    splits: AnySplits = Field(
        Folds(), description="`{folds, repeats}`, or random splits as `{train, count}`, or `leave-site-out`"
    )
    decision_threshold: DecisionThreshold = Field(
        "auto",
        description="The papers' `midpoint`, or `out_of_fold`, which treats unequal groups alike. `auto` takes "
        "the first if the groups are of like size, also at each site.",
    )

    @property
    def requirements(self) -> Requirements:
        count = self.components if isinstance(self.components, int) else None
        return Requirements(self.splits, count, self.permutations, threshold=self.decision_threshold)


class Asymmetry(OfShapes):
    kind: Literal["asymmetry"]
    shrinkage: Annotated[Literal["auto"] | Annotated[float, Field(ge=0, le=1)], expecting("auto, or 0 to 1")] = Field(
        "auto", description="Of the paired covariance: `auto`, or from 0 (the thesis) to 1"
    )

    @property
    def requirements(self) -> Requirements:
        return Requirements(permutations=self.permutations)

    def check_measures(self, study: "Study") -> None:
        super().check_measures(study)
        entry = study.structures[name := self.chosen_measures(study)[0]]
        if entry.kind == "landmarks" or len(entry.sides) < 2:
            raise InputError(f"it takes a `labels` input with `left` and `right`, which `{name}` is not.")

    def check(self, study: "Study", participants: "Participants") -> list[str]:
        warnings, rows = super().check(study, participants), participants.rows_where(self.where)
        unit, what = participants.unit[rows], "persons" if participants.family is None else "families"
        patient = np.zeros(len(rows), dtype=bool) if participants.patient is None else participants.patient[rows]
        if (fewest := min(len(set(unit[patient == side])) for side in set(patient))) < 3:
            raise InputError(f"it has fewer than three {what}.")
        if fewest < 6:
            warnings.append(
                f"with {fewest} {what}, the p of left against right stays near or above {2 / 2**fewest:.2g}."
            )
        return warnings
