"""The options of ``shave``, ``prune``, ``voxelwise`` and ``regions``."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Discriminator, Field, field_validator

from neurocohort.pipeline.analyses.options.base import (
    GROUP,
    Comparison,
    Components,
    DecisionThreshold,
    Folds,
    Permutations,
    PersonSplits,
    Requirements,
    Takes,
    splits_form,
)
from neurocohort.pipeline.settings import Text, expecting

# A skeleton is a sheet whose voxels often touch by a corner alone.
ON_A_SKELETON = {"connectivity": 26}
Zeros = Literal["auto", "missing", "value"]
Proportion = Annotated[
    Literal["auto"] | Annotated[float, Field(gt=0, le=1)], expecting("auto, or above 0 and at most 1")
]


class Testing(Comparison):
    """Fits a linear model to each voxel or region."""

    effect: Text | None = Field(
        None,
        description="What to test in place of the groups' difference: a column of numbers; one of categories, by an F "
        "test and then in pairs; or `group:COLUMN`, the interaction",
    )
    effect_form: Literal["auto", "linear", "categorical"] = Field(
        "auto", description="Of that column. `auto` takes numbers for categories if they are up to six codes."
    )

    @property
    def is_interaction(self) -> bool:
        return self.outcome not in (None, self.effect)

    @property
    def outcome(self) -> str | None:
        parts = [part.strip() for part in (self.effect or "").split(":")]
        if len(parts) == 2 and all(parts) and GROUP in (folded := [part.casefold() for part in parts]):
            return parts[1 - folded.index(GROUP)]
        return self.effect

    @property
    def needs_groups(self) -> bool:
        return self.is_interaction or super().needs_groups


class Localizing(Comparison):
    takes: ClassVar[Takes] = "images"

    min_size: int = Field(50, ge=1, le=10**9, description="Fewest voxels in a region")
    connectivity: int = Field(
        6,
        description="Voxels touch by faces (6), also edges (18), or also corners (26; the default on a skeleton)",
    )

    @field_validator("connectivity")
    @classmethod
    def _known_neighbours(cls, value: int) -> int:
        if value not in (6, 18, 26):
            raise ValueError(f"should be 6 (faces), 18 (edges) or 26 (corners), not {value}")
        return value


class Discriminating(Localizing):
    """Reads regions off the map of PCA/LDA."""

    takes: ClassVar[Takes] = "image"

    components: Components = Field("auto", description="`auto` or a number")
    splits: Annotated[PersonSplits, Discriminator(splits_form)] = Field(
        Folds(), description="`{folds, repeats}`, or random splits as `{train, count}`"
    )
    decision_threshold: DecisionThreshold = "auto"
    permutations: Permutations = 1000

    @field_validator("splits", mode="before")
    @classmethod
    def _of_persons(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(f"should be {{folds, repeats}} or {{train, count}} in this kind, not {value!r}")
        return value

    @property
    def requirements(self) -> Requirements:
        # Regions can be sought where groups cannot be permuted, and the summary then says that.
        return super().requirements._replace(must_permute=False)


class Shave(Discriminating):
    version = 2

    kind: Literal["shave"]
    stop: Proportion = Field(
        "auto", description="`auto`, or the proportion of the mask to stop nearest to, such as 0.1"
    )
    permutations: Permutations = 100


class Prune(Discriminating):
    version = 2

    kind: Literal["prune"]
    threshold: Proportion = Field(
        "auto", description="`auto`, or the proportion of the largest weight that a region has to reach"
    )


class Voxelwise(Localizing, Testing):
    kind: Literal["voxelwise"]
    min_size: int = Field(20, ge=1, le=10**9, description="Fewest voxels in an uncorrected cluster")
    p_below: float = Field(0.001, gt=0, lt=1, description="Two-sided threshold of those clusters")
    permutations: Permutations = 1000
    tfce_extent: float = Field(0.5, gt=0, le=2, description="TFCE's power of the extent; TBSS uses 1")


class Regions(Testing):
    kind: Literal["regions"]
    permutations: Permutations = 10_000
    zeros: Zeros = Field(
        "auto",
        description="In an image, 0 is `missing`, as in ENIGMA's protocol; or a `value`. `auto` takes it for a value "
        "where that is the rule, as in maps of lesions or probabilities.",
    )
