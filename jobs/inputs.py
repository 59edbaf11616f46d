"""The settings that say where a study's data lies, and how it reaches the common space."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from neurocohort.jobs.settings import OneOrMore, Settings, Text

# The keys of an image input that hold path patterns.
PATH_KEYS = ("path", "bval", "bvec", "mask")

Millimetres = Annotated[float, Field(ge=0, le=100)]
VoxelSize = Annotated[float, Field(ge=0.25, le=20)]


class ImageInput(Settings):
    path: Text
    orientation: Literal["radiological", "neurological"] | None = None


class HarmonicFit(Settings):
    shell: float | None = Field(None, gt=0)
    order: int | None = Field(None, ge=2, le=16, multiple_of=2)


class DwiInput(ImageInput):
    kind: Literal["dwi"]
    bval: Text | None = None
    bvec: Text | None = None
    mask: Text | None = None
    fit: Literal["wls", "ols"] = "wls"
    voxel_size: VoxelSize | None = None
    smooth: Millimetres = 0
    b0_threshold: float = Field(50, ge=0)
    max_b: float | None = Field(None, gt=0)
    bvec_lengths: Literal["normalize", "scale_b"] | None = None
    harmonics: HarmonicFit | None = None


class MapInput(ImageInput):
    kind: Literal["map"]
    aligned: bool = False


Labels = OneOrMore[Annotated[int, Field(ge=1, le=2**24)]]


class LabelsInput(ImageInput):
    kind: Literal["labels"]
    left: Labels = Field(default_factory=list)
    right: Labels = Field(default_factory=list)
    labels: Labels = Field(default_factory=list)
    brain: Labels = Field(default_factory=list)
    mask: Text | None = None
    check_sides: bool = True

    @property
    def sides(self) -> dict[str, list[int]]:
        named = {"left": self.left, "right": self.right, "single": self.labels}
        return {side: numbers for side, numbers in named.items() if numbers}

    @model_validator(mode="after")
    def _one_structure(self) -> Self:
        if bool(self.labels) == bool(self.left or self.right):
            raise ValueError("give `left` and `right`, such as [4, 5] and [43, 44], or `labels` for a single structure")
        if both := set(self.left) & set(self.right):
            raise ValueError(f"label {min(both)} is in both `left` and `right`")
        if self.brain and self.mask:
            raise ValueError("give the brain either by its labels in `brain`, or as a `mask`")
        return self


class TableInput(Settings):
    kind: Literal["table"]
    path: Text


class LandmarksInput(Settings):
    kind: Literal["landmarks"]
    path: Text


AnyImage = DwiInput | MapInput | LabelsInput
Input = Annotated[AnyImage | TableInput | LandmarksInput, Field(discriminator="kind")]


class Space(Settings):
    template: Text = "study"
    registration: Literal["greedy", "demons"] = "greedy"
    voxel_size: VoxelSize = 2
    smooth: Millimetres = 0


class AtlasFiles(Settings):
    path: Text
    names: Text | None = None


class MaskRule(Settings):
    measure: Text = "fa"
    above: float = 0.25
    path: Text | None = None

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.path and self.model_fields_set & {"measure", "above"}:
            raise ValueError("give either `path`, or `measure` and `above`")
        return self
