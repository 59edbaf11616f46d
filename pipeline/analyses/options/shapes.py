"""The options of ``shape`` and ``asymmetry``."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from neurocohort.pipeline.analyses.options.base import (
    AnySplits,
    Comparison,
    DecisionThreshold,
    Folds,
    Permutations,
    Takes,
)
from neurocohort.pipeline.settings import OneOrMore, Text, expecting

# These decide the fitted surfaces. Analyses that agree in them share those.
FITTING = {
    "join_within",
    "matching",
    "refine",
    "project",
    "absent_parts",
    "relax",
    "vertices",
    "template",
    "template_rounds",
}


class OfShapes(Comparison):
    """Can do without groups."""

    version = 2
    takes: ClassVar[Takes] = "structure"

    measures: OneOrMore[Text] = Field([], description="The name of a label map or of landmarks; by default the first")
    # A collapsed temporal horn can leave a gap of over 40 mm.
    join_within: float = Field(
        50, ge=0, le=1000, description="Fitting: the widest gap to bridge, mm; 0 keeps the largest piece alone"
    )
    matching: Literal["assignment", "closest"] = Field("assignment", description="Fitting: `assignment` or `closest`")
    refine: bool = Field(True, description="Fitting: `false` projects the warped template along its normals")
    project: bool = Field(True, description="Fitting: `false` stops at the warp, neither refined nor projected")
    absent_parts: Literal["impute", "collapse"] = Field(
        "impute",
        description="Fitting, if refined: a part that the labels lack, such as a thin horn, keeps the template's "
        "shape; or with `collapse` shrinks into its base, and so counts as a large difference",
    )
    relax: bool = Field(True, description="Fitting, if refined: smooth along the surface, so that rescans agree better")
    vertices: int = Field(1300, ge=100, le=5000, description="Fitting: of the template")
    template: Text | None = Field(
        None, description="Fitting: the id of the subject to start from; by default a typical one"
    )
    template_rounds: int = Field(2, ge=0, le=10, description="Fitting: how often the template is moved to the mean")
    check_fits: bool = Field(True, description="Stop if a refined surface lies a voxel or more from its labels")
    brain_size: bool = Field(True, description="Scale each structure by its brain's ellipsoid")
    size: Literal["remove", "keep"] = Field("remove", description="`remove` or `keep`")
    weighted: bool | None = Field(
        None, description="Let steady points count more in the alignment; by default only for surfaces"
    )
    shared_model: bool = Field(
        False,
        description="With `where`, take the alignment and the modes from the whole study, so that subgroups compare",
    )
    variance: float = Field(0.95, gt=0, le=1, description="The proportion that the modes hold")
    permutations: Permutations = 1000

    @property
    def needs_groups(self) -> bool:
        return False


class Shape(OfShapes):
    kind: Literal["shape"]
    components: Annotated[
        Literal["variance", "auto"] | Annotated[int, Field(ge=1)], expecting("variance, auto or a whole number from 1")
    ] = Field("variance", description="Modes to classify by: those that hold `variance`, a number, or `auto`")
    local_scale: float = Field(
        8, ge=0, le=100, description="Of the test of local shape: the SD of a vertex's neighbourhood, mm; 0 skips it"
    )
    splits: AnySplits = Folds()
    decision_threshold: DecisionThreshold = "auto"


class Asymmetry(OfShapes):
    takes: ClassVar[Takes] = "sides"

    kind: Literal["asymmetry"]
    shrinkage: Annotated[Literal["auto"] | Annotated[float, Field(ge=0, le=1)], expecting("auto, or 0 to 1")] = Field(
        "auto", description="Of the paired covariance: `auto`, or from 0 (none) to 1"
    )
