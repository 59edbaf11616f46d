"""The settings that say where a study's data lies, and how it reaches the common space."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from neurocohort.jobs.config.settings import OneOrMore, Settings, Text

# The keys of an image input that hold path patterns.
PATH_KEYS = ("path", "bval", "bvec", "mask", "seeds", "corrected")

Millimetres = Annotated[float, Field(ge=0, le=100)]
VoxelSize = Annotated[float, Field(ge=0.25, le=20)]


def numbered(key: str, number: int) -> str:
    """Name one of the patterns of a key that takes several: path, path2, path3."""
    return f"{key}{number + 1}" if number else key


class ImageInput(Settings):
    orientation: Literal["radiological", "neurological"] | None = None

    @property
    def patterns(self) -> dict[str, str]:
        given = {key: getattr(self, key, None) or [] for key in PATH_KEYS}
        lists = {key: [each] if isinstance(each, str) else each for key, each in given.items()}
        return {numbered(key, number): text for key, texts in lists.items() for number, text in enumerate(texts)}


class HarmonicFit(Settings):
    shell: float | None = Field(None, gt=0)
    order: int | None = Field(None, ge=2, le=16, multiple_of=2)


class DwiInput(ImageInput):
    kind: Literal["dwi"]
    path: Text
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
    correct_motion: bool | None = None
    phase_encoding: Literal["i", "j", "k"] | None = None
    coregister: bool = True
    correct_distortion: bool | None = None

    def corrects_motion(self, corrected: object) -> bool:
        """By default, unless another program has."""
        return not corrected if self.correct_motion is None else self.correct_motion


class AnatomyInput(ImageInput):
    kind: Literal["t1", "t2"]
    path: Annotated[OneOrMore[Text], Field(min_length=1, max_length=20)]
    mask: OneOrMore[Text] = Field(default_factory=list)
    extract_brain: bool = True
    correct_bias: bool = True
    coregister: bool = True
    fusion: Literal["solve", "average"] = "solve"
    voxel_size: VoxelSize | None = None
    slice_thickness: float | None = Field(None, ge=0.1, le=30)

    @model_validator(mode="after")
    def _fits_the_scans(self) -> Self:
        if self.mask and len(self.mask) != len(self.path):
            raise ValueError(f"give a mask for each of the {len(self.path)} scans, or none")
        if len(self.path) == 1 and (self.voxel_size or self.slice_thickness):
            raise ValueError("`voxel_size` and `slice_thickness` are for fusing, which takes a list under `path`")
        return self


class VentriclesInput(ImageInput):
    kind: Literal["ventricles"]
    scan: Text | None = None
    seeds: Text | None = None
    corrected: Text | None = None
    use_template: bool = True

    @property
    def sides(self) -> tuple[str, str]:
        return "left", "right"


class MapInput(ImageInput):
    kind: Literal["map"]
    path: Text
    aligned: bool = False
    volume: Text | None = None


Labels = OneOrMore[Annotated[int, Field(ge=1, le=2**24)]]


class LabelsInput(ImageInput):
    kind: Literal["labels"]
    path: Text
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


AnyImage = DwiInput | AnatomyInput | MapInput | LabelsInput | VentriclesInput
AnyStructure = LabelsInput | VentriclesInput | LandmarksInput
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
