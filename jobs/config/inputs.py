"""The settings that say where a study's data lies, and how it reaches the common space."""

from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import Discriminator, Field, Tag, model_validator

from neurocohort.pipeline.analyses.options.base import FA_ABOVE
from neurocohort.pipeline.diffusion.options import Millimetres, Preprocessing, VoxelSize
from neurocohort.pipeline.settings import MayBeEmpty, OneOrMore, Settings, Text, expecting
from neurocohort.pipeline.spatial.options import Registration

# The keys of an image input that hold path patterns.
PATH_KEYS = ("path", "bval", "bvec", "mask", "reverse", "reverse_bval", "reverse_bvec", "seeds", "corrected")


Files = Annotated[
    Annotated[Text, Tag("one")] | Annotated[list[Text], Field(min_length=1, max_length=20), Tag("list")],
    Discriminator(lambda value: "list" if isinstance(value, list) else "one"),
]

CheckUnits = Annotated[bool, Field(description="Reject a subject whose values are of another size than the others'")]


MissingCodes = Annotated[
    Annotated[OneOrMore[Text], Tag("list")] | Annotated[dict[Text, OneOrMore[Text]], Tag("mapping")],
    Discriminator(lambda value: "mapping" if isinstance(value, dict) else "list"),
]


def _count(files: str | list[str] | None) -> int:
    return len(files) if isinstance(files, list) else int(bool(files))


def numbered(key: str, number: int) -> str:
    """Name one of the patterns of a key that takes several: path, path2, path3."""
    return f"{key}{number + 1}" if number else key


class ImageInput(Settings):
    # Of the method that turns its files into a subject's store. Raising it has those made again, and
    # the models that were trained on them rejected.
    version: ClassVar[int] = 1
    # Keys that came after the first stores, each with the value that does nothing. With that value a subject's store
    # stays current, and a saved model that lacks the key gets it.
    added_keys: ClassVar[dict[str, object]] = {}

    orientation: Literal["radiological", "neurological"] | None = Field(
        None,
        description="`radiological` or `neurological`, for headers that do not say which side is left; by default"
        " the first, with a note",
    )

    @property
    def revision(self) -> int:
        """Like ``version``, for a fix that leaves sound scans as they were: saved models stay valid."""
        return 1

    @property
    def patterns(self) -> dict[str, str]:
        given = {key: getattr(self, key, None) or [] for key in PATH_KEYS}
        lists = {key: [each] if isinstance(each, str) else each for key, each in given.items()}
        return {numbered(key, number): text for key, texts in lists.items() for number, text in enumerate(texts)}


class ScanInput(ImageInput):
    """One whose path may be a folder of DICOM."""

    added_keys: ClassVar[dict[str, object]] = {"series": []}

    series: OneOrMore[Text] = Field(
        [], description="In a DICOM folder with several scans: a series' number, its description, or a list of them"
    )

    @property
    def series_patterns(self) -> dict[str, str]:
        """By the key of the folder that each is in."""
        named = {"path": self.series, "reverse": getattr(self, "reverse_series", [])}
        return {numbered(key, number): text for key, texts in named.items() for number, text in enumerate(texts)}

    @model_validator(mode="before")
    @classmethod
    def _a_folder_for_each_series(cls, data: Any) -> Any:
        for key, series in (("path", "series"), ("reverse", "reverse_series")):
            if isinstance(data, dict) and isinstance(data.get(key), str) and _count(data.get(series)) > 1:
                data = data | {key: [data[key]] * len(data[series])}
        return data

    @model_validator(mode="after")
    def _one_for_each_scan(self) -> Self:
        for scans, keys in (
            ("path", ("bval", "bvec", "series")),
            ("reverse", ("reverse_bval", "reverse_bvec", "reverse_series")),
        ):
            count = _count(getattr(self, scans, None))
            for key in (key for key in keys if _count(getattr(self, key, None)) not in (0, count)):
                raise ValueError(
                    f"give `{key}` for each of the {count} scans under `{scans}`, or for none"
                    if count
                    else f"`{key}` describes the scan under `{scans}`, which is missing"
                )
        return self


class DwiInput(Preprocessing, ScanInput):
    added_keys: ClassVar[dict[str, object]] = Preprocessing.added_keys | {"series": [], "reverse_series": []}

    kind: Literal["dwi"]
    path: Files = Field(description="The scan, a folder of DICOM, or a list of files that are one acquisition")
    bval: Files | None = Field(None, description="b-values; by default beside the scan, inherited in BIDS, or in NRRD")
    bvec: Files | None = Field(
        None, description="Directions in FSL's convention, or MRtrix's `.b`; by default likewise"
    )
    mask: Text | None = Field(None, description="Brain mask on the scan's grid; by default found from the scan")
    reverse: Files | None = Field(
        None,
        description="A scan of the opposite phase encoding, to correct susceptibility distortion: one or more b0s, or "
        "a whole scan, whose volumes are then used too",
    )
    reverse_bval: Files | None = Field(None, description="Its b-values; by default beside it, or else all 0")
    reverse_bvec: Files | None = Field(None, description="Its directions; by default likewise")
    reverse_series: OneOrMore[Text] = Field([], description="Its series, if it is in a folder of DICOM")
    b0_threshold: float = Field(50, ge=0, description="Volumes up to this b-value are b0s")
    bvec_lengths: Literal["normalize", "scale_b"] | None = Field(
        None,
        description="For directions not of unit length: `normalize`, or `scale_b` to multiply b by their squared "
        "length",
    )
    check_units: CheckUnits = True
    coregister: bool = Field(True, description="Align it to the study's first `t1` or `t2`; `false` trusts the headers")
    correct_distortion: bool | None = Field(
        None, description="With a `t1` or `t2`, undo the distortion; by default unless `reverse` or QSIPrep does"
    )

    @property
    def revision(self) -> int:
        return 3 if self.check_volumes or self.reverse else 1


class AnatomyInput(ScanInput):
    kind: Literal["t1", "t2"]
    path: Annotated[OneOrMore[Text], Field(min_length=1, max_length=20)] = Field(
        description="The scan, a folder of DICOM, or a list of thick-slice scans to fuse"
    )
    mask: OneOrMore[Text] = Field(
        [], description="The brain, in a list if `path` is one; by default found from the scan"
    )
    extract_brain: bool = Field(True, description="`false` if the scan is skull-stripped")
    correct_bias: bool = Field(True, description="Bias-field correction by N4")
    coregister: bool = Field(True, description="Align it to the study's first `t1` or `t2`; `false` trusts the headers")
    fusion: Literal["solve", "average"] = Field("solve", description="`solve` or `average`")
    voxel_size: VoxelSize | None = Field(None, description="Of the fused volume, mm; by default the finest in a slice")
    slice_thickness: float | None = Field(
        None, ge=0.1, le=30, description="mm; by default the sidecar's, or the slices' spacing"
    )

    @property
    def revision(self) -> int:
        return 3

    @model_validator(mode="after")
    def _fits_the_scans(self) -> Self:
        if self.mask and len(self.mask) != len(self.path):
            raise ValueError(f"give a mask for each of the {len(self.path)} scans, or none")
        if len(self.path) == 1 and (self.voxel_size or self.slice_thickness):
            raise ValueError(
                "`voxel_size` and `slice_thickness` are for super-resolution, which takes a list under `path`"
            )
        return self


class VentriclesInput(ImageInput):
    kind: Literal["ventricles"]
    scan: Text | None = Field(None, description="The input to segment; by default the first `t1`, or `t2`")
    seeds: Text | None = Field(
        None, description="An image that some subjects have: 4 left, 43 right, any other label neither"
    )
    corrected: Text | None = Field(None, description="A segmentation that some subjects have, which is used instead")
    use_template: bool = Field(True, description="`false` uses a subject's `seeds` alone")

    @property
    def sides(self) -> tuple[str, str]:
        return "left", "right"


class MapInput(ImageInput):
    added_keys: ClassVar[dict[str, object]] = {"volume": None, "first_volume": None}

    kind: Literal["map"]
    path: Text = Field(description="The map")
    aligned: bool = Field(False, description="The maps are on one grid already, and stay on it")
    volume: Text | None = Field(
        None,
        description="If the file holds many subjects, as TBSS's do: the column with each one's volume",
    )
    first_volume: int | None = Field(
        None, ge=0, le=1, description="Whether that column counts from 0 or 1; needed unless some row has 0"
    )
    check_units: CheckUnits = True


Labels = OneOrMore[Annotated[int, Field(ge=1, le=2**24)]]


class LabelsInput(ImageInput):
    kind: Literal["labels"]
    path: Text = Field(description="The label map")
    left: Labels = Field([], description="The labels of the left side")
    right: Labels = Field([], description="Those of the right side")
    labels: Labels = Field([], description="Or those of a single structure")
    brain: Labels = Field([], description="The brain's labels; by default guessed")
    mask: Text | None = Field(None, description="Or its mask, on the same grid")
    check_sides: bool = Field(True, description="Reject a subject whose left and right look swapped")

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
    path: Text = Field(description="A row per subject and a column per feature; a long table; or a file per subject")
    id: Text | None = Field(None, description="Its id column; by default the study's `id`, or else the first column")
    feature: OneOrMore[Text] = Field([], description="Of a long table: the columns that together name a feature")
    value: Text | None = Field(None, description="Of a long table: the column of the values; by default `value`")
    where: MayBeEmpty[dict[Text, Annotated[OneOrMore[Text], Field(min_length=1)]]] = Field(
        {}, description="Read only the rows with these values, such as `{metrics: fa}`"
    )
    columns: OneOrMore[Text] = Field([], description="The features to use, as names or patterns such as `lh_*`")
    drop: OneOrMore[Text] = Field([], description="Those to leave out, likewise")
    missing: MissingCodes = Field(
        [],
        description="Codes for a missing value in this table alone: a list, or a mapping by feature or pattern. `[]` "
        "states that all values are true ones, even zeros.",
    )

    @model_validator(mode="after")
    def _is_long(self) -> Self:
        if self.value and not self.feature:
            raise ValueError("`value` is for a long table, which needs `feature` too: the columns that name a feature")
        return self


class LandmarksInput(Settings):
    kind: Literal["landmarks"]
    path: Text = Field(
        description="The id column, `landmark`, `x`, `y` and perhaps `z`; a row per subject and landmark"
    )


AnyImage = DwiInput | AnatomyInput | MapInput | LabelsInput | VentriclesInput
AnyStructure = LabelsInput | VentriclesInput | LandmarksInput
Input = Annotated[AnyImage | TableInput | LandmarksInput, Field(discriminator="kind")]


def added_keys(kind: str) -> dict[str, object]:
    models = [each for each in get_args(AnyImage) if kind in get_args(each.model_fields["kind"].annotation)]
    return models[0].added_keys if models else {}


class Space(Registration):
    template: Text = Field(
        "study", description="`study` builds one from the cohort, aligned to MNI; or the path of an image"
    )
    voxel_size: VoxelSize = Field(2, description="Of the template, mm")
    smooth: Millimetres = Field(0, description="Smooth each measure in the common space; FWHM in mm")
    min_correlation: float | None = Field(
        None,
        ge=-1,
        le=1,
        description="A scan that correlates less with the template has failed to register; by default one that lies "
        "far below the rest of the cohort",
    )
    skeleton: Annotated[bool | Text, Field(union_mode="left_to_right"), expecting("true, false or a path")] = Field(
        False,
        description="Project every measure onto a white-matter skeleton, as TBSS does: `true` for that of the "
        "cohort's mean FA, or the path of one",
    )

    @property
    def keeps_voxels(self) -> bool:
        """Whether an aligned map's voxels reach the cohort as they are, and not smoothed or projected."""
        return not (self.smooth or self.skeleton)


class AtlasFiles(Settings):
    path: Text = Field(description="An image of labels in the common space, on any grid")
    names: Text | None = Field(None, description="Their names")


class MaskRule(Settings):
    measure: Text = Field(
        "fa", description="Keep the voxels where the cohort's mean of this measure is above a threshold"
    )
    above: float = Field(FA_ABOVE, description="That threshold")
    path: Text | None = Field(None, description="Or keep the positive voxels of this image")

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.path and self.model_fields_set & {"measure", "above"}:
            raise ValueError("give either `path`, or `measure` and `above`")
        return self
