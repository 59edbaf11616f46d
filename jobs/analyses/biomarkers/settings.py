"""The settings of a ``biomarkers`` analysis."""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import AfterValidator, Field

from neurocohort.jobs.analyses.base import check_measures, refuse_structures
from neurocohort.jobs.analyses.comparison import (
    MOST_SPLITS,
    Comparison,
    DecisionThreshold,
    Permutations,
    RandomSplits,
    Requirements,
)
from neurocohort.jobs.config.inputs import DwiInput
from neurocohort.pipeline.diffusion.fibres.options import Options, filter_volumes
from neurocohort.pipeline.settings import MayBeEmpty, OneOrMore, Settings
from neurocohort.storage.errors import InputError, listed
from neurocohort.storage.places import Place
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.variables import FIBRE_MEASURES, HARMONIC_MEASURES, NATIVE, WHOLE_SCAN

if TYPE_CHECKING:
    from neurocohort.jobs.config.study import Study
    from neurocohort.jobs.validation.participants import Participants

_USUAL_SHARE = 0.8
T = TypeVar("T")
Distinct = Annotated[OneOrMore[T], Field(min_length=1), AfterValidator(lambda values: list(dict.fromkeys(values)))]


class Tracking(Settings):
    qm: float | None = Field(
        None, gt=0, description="Noise of the directions; by default 0.001, or 0.002 for full tensors"
    )
    ql: float = Field(Options().ql, gt=0, description="Noise of the diffusivities")
    rs: float | None = Field(None, gt=0, description="Noise of the signal; by default 0.02, or 0.01 for full tensors")
    stop_fa: float = Field(Options().stop_fa, ge=0, lt=1, description="Stop below this FA")
    stop_signal: float = Field(Options().stop_signal, ge=0, lt=1, description="Stop below this share of the b0")
    max_seeds: int | None = Field(None, ge=1, description="Use at most this many seeds, evenly spread")


class Shares(Settings):
    train: Distinct[Annotated[float, Field(gt=0, lt=1)]] = Field(
        default=[0.4, 0.6, 0.8, 0.98], description="The shares of the persons to train on"
    )
    count: int = Field(10_000, ge=1, le=MOST_SPLITS, description="Number of splits for each")

    @property
    def usual(self) -> float:
        """The share that the permutation test and the headline use."""
        return min(self.train, key=lambda share: abs(share - _USUAL_SHARE))


class Biomarkers(Comparison):
    is_native: ClassVar[bool] = True

    kind: Literal["biomarkers"]
    classifiers: Distinct[Literal["knn", "svm", "parzen"]] = Field(
        default=["knn", "svm", "parzen"], description="Any of `knn`, `svm` and `parzen`"
    )
    neighbors: int = Field(6, ge=1, description="Of kNN")
    bins: int = Field(100, ge=10, le=1000, description="Of each density; the kernel's SD is one bin")
    decision_threshold: DecisionThreshold = Field(
        "auto",
        description="The papers' `midpoint`, or `out_of_fold`, which treats unequal groups alike. `auto` takes "
        "the first if the groups are of like size, also at each site.",
    )
    splits: MayBeEmpty[Shares] = Field(Shares(), description="Random splits")
    permutations: Permutations = Field(1000, description="0 skips the tests")
    tracking: MayBeEmpty[Tracking] = Field(Tracking(), description="The two-tensor filter")

    @property
    def requirements(self) -> Requirements:
        return self.requirements_at(min(self.splits.train))

    def requirements_at(self, share: float) -> Requirements:
        return Requirements(
            RandomSplits(train=share, count=self.splits.count),
            permutations=self.permutations,
            threshold=self.decision_threshold,
            match_on_all=True,
        )

    def chosen_measures(self, study: "Study") -> list[str]:
        if study.scan:
            return self.measures or [*HARMONIC_MEASURES, *FIBRE_MEASURES]
        return self.measures or study.image_measures or list(study.measures or study.inputs)

    def along_fibres(self, study: "Study") -> list[str]:
        """An input of the same name goes first."""
        known = FIBRE_MEASURES.keys() - study.measures.keys() if study.scan else set()
        return [name for name in self.chosen_measures(study) if name in known]

    def options(self, study: "Study") -> Options | None:
        """How fibres are traced, if any are."""
        names = self.along_fibres(study)
        return Options(bool({"mode1", "mode2"} & set(names)), **self.tracking.model_dump()) if names else None

    def check_measures(self, study: "Study") -> None:
        measures = self.chosen_measures(study)
        refuse_structures(measures, study)
        check_measures(measures, [*study.measures, *(FIBRE_MEASURES if study.scan else ())])
        if tables := [name for name in measures if name in study.measures and name not in study.image_measures]:
            raise InputError(f"it takes densities of images, and {listed(tables)} is a table. Use `classify`.")

    def check(self, study: "Study", participants: "Participants") -> list[str]:
        from neurocohort.jobs.analyses.design import Design

        warnings = super().check(study, participants)
        fewest = (~Design.of(self, study, participants).splits().held_out).sum(axis=1).min()
        if "knn" in self.classifiers and fewest <= self.neighbors:
            raise InputError(
                f"a training set of {fewest} scans is too small for {self.neighbors} `neighbors`. "
                "Lower that, or raise `splits.train`."
            )
        return warnings

    def check_scan(self, study: "Study", scan: DwiInput, bval: np.ndarray, bvec: np.ndarray) -> None:
        if options := self.options(study):
            filter_volumes(bval, bvec, full=options.full, max_b=scan.max_b)

    def uses_of_measures(self, study: "Study") -> list[str]:
        fibres = self.along_fibres(study)
        return [WHOLE_SCAN if name in fibres else NATIVE + name for name in self.chosen_measures(study)]

    def records(self, study: "Study") -> object:
        inputs = {name: entry.model_dump(exclude={"harmonics"}) for name, entry in study.images.items()}
        return study.model_dump(include={"participants", "id", "site"}), inputs

    def stores(self, name: str, out: Output) -> list[Place]:
        return [out.result(name), out.model(name)]

    def verify(self, name: str, out: Output) -> None:
        from neurocohort.jobs.analyses.biomarkers.saved_model import load_model

        load_model(out.model(name))
