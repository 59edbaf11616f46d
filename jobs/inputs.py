"""The settings that say where a study's data lies, and how it reaches the common space."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from neurocohort.jobs.settings import Settings, Text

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


class TableInput(Settings):
    kind: Literal["table"]
    path: Text


Input = Annotated[DwiInput | MapInput | TableInput, Field(discriminator="kind")]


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
