"""The settings of ``shave``, ``prune`` and ``voxelwise``. The module of each kind's name does its work."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Discriminator, Field, field_validator

from neurocohort.jobs.analyses.comparison import (
    Comparison,
    DecisionThreshold,
    Folds,
    Permutations,
    PersonSplits,
    Requirements,
    expecting,
    splits_form,
)
from neurocohort.storage.errors import InputError, listed

if TYPE_CHECKING:
    import xarray as xr

    from neurocohort.jobs.config.study import Study
    from neurocohort.jobs.validation.participants import Participants


Components = Annotated[Literal["auto"] | Annotated[int, Field(ge=1)], expecting("auto or a whole number from 1")]
Share = Annotated[Literal["auto"] | Annotated[float, Field(gt=0, le=1)], expecting("auto, or above 0 and at most 1")]


class Localizing(Comparison):
    min_size: int = Field(50, ge=1, le=10**9, description="Fewest voxels in a region")
    connectivity: int = Field(6, description="Voxels touch by faces (6), also by edges (18), or also by corners (26)")

    @field_validator("connectivity")
    @classmethod
    def _known_neighbours(cls, value: int) -> int:
        if value not in (6, 18, 26):
            raise ValueError(f"should be 6 (faces), 18 (edges) or 26 (corners), not {value}")
        return value

    def check(self, study: "Study", participants: "Participants") -> list[str]:
        measures = study.measures.keys() & self.chosen_measures(study)
        if tables := sorted(measures - set(study.image_measures)):
            raise InputError(f"`{self.kind}` looks for regions in images, but {listed(tables)} is a table.")
        return super().check(study, participants)

    def annotate(self, result: "xr.Dataset", study: "Study") -> "xr.Dataset | None":
        from neurocohort.jobs.analyses.localize.names import with_names

        return with_names(result, study)

    def findings(self, result: "xr.Dataset") -> dict[str, "xr.DataArray"]:
        """Give the maps to set beside those of other methods, by title, as (measure, x, y, z)."""
        return self._module.findings(result)


class Discriminating(Localizing):
    """Reads regions off the map of PCA/LDA."""

    components: Components = Field("auto", description="`auto` or a number")
    splits: Annotated[PersonSplits, Discriminator(splits_form)] = Field(
        Folds(), description="`{folds, repeats}`, or random splits as `{train, count}`"
    )
    decision_threshold: DecisionThreshold = Field(
        "auto",
        description="The papers' `midpoint`, or `out_of_fold`, which treats unequal groups alike. `auto` takes "
        "the first if the groups are of like size, also at each site.",
    )
    permutations: Permutations = Field(1000, description="0 skips the tests")

    @field_validator("splits", mode="before")
    @classmethod
    def _of_persons(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(f"should be {{folds, repeats}} or {{train, count}} in this kind, not {value!r}")
        return value

    @property
    def requirements(self) -> Requirements:
        count = None if self.components == "auto" else self.components
        return Requirements(self.splits, count, self.permutations, threshold=self.decision_threshold)

    def check(self, study: "Study", participants: "Participants") -> list[str]:
        if len(self.measures) > 1:
            raise InputError(f"`{self.kind}` takes one measure, not {listed(self.measures)}. Give each an analysis.")
        # Regions can be sought where groups cannot be permuted, and the summary then says that.
        return Localizing.check(self.model_copy(update={"permutations": 0}), study, participants)


class Shave(Discriminating):
    kind: Literal["shave"]
    stop: Share = Field("auto", description="`auto`, or the share of the mask to stop nearest to, such as 0.1")
    permutations: Permutations = Field(100, description="0 skips the tests")


class Prune(Discriminating):
    kind: Literal["prune"]
    threshold: Share = Field(
        "auto", description="`auto`, or the share of the largest weight that a region has to reach"
    )


class Voxelwise(Localizing):
    kind: Literal["voxelwise"]
    min_size: int = Field(20, ge=1, le=10**9, description="Fewest voxels in an uncorrected cluster")
    p_below: float = Field(0.001, gt=0, lt=1, description="Two-sided threshold of those clusters")
    permutations: Permutations = Field(1000, description="0 skips the tests")
    tfce_extent: float = Field(
        0.5, gt=0, le=2, description="TFCE's power of the extent. For a TBSS skeleton use 1, with `connectivity: 26`."
    )

    @property
    def requirements(self) -> Requirements:
        return Requirements(permutations=self.permutations)
