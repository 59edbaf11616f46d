"""The study file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, PrivateAttr, Tag, ValidationError, field_validator, model_validator

from neurocohort.jobs.config.gaps import GAP, gaps_in
from neurocohort.jobs.config.inputs import (
    AnatomyInput,
    AnyImage,
    AnyStructure,
    AtlasFiles,
    DwiInput,
    Input,
    MapInput,
    MaskRule,
    MissingCodes,
    Space,
    VentriclesInput,
)
from neurocohort.jobs.config.spelling import respelled
from neurocohort.pipeline.analyses.design.measures import Contents, settled
from neurocohort.pipeline.analyses.options.base import Comparison, Group, Options
from neurocohort.pipeline.datasets import ATLAS, BACKGROUND, COVERAGE
from neurocohort.pipeline.diffusion.options import HarmonicFit
from neurocohort.pipeline.inference.terms import SITE, Form
from neurocohort.pipeline.measure_names import fa_among
from neurocohort.pipeline.settings import MayBeEmpty, Name, OneOrMore, Settings, Text, explain
from neurocohort.storage.errors import InputError, Note, nearest_hint
from neurocohort.storage.places import as_path, as_place
from neurocohort.storage.readers.atlases import Atlas, read_atlas
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.variables import DISTORTION, HARMONIC_MEASURES, MEASURES, MOTION, RESERVED

_READING_ORDER = "dwi", "t1", "t2", "map", "labels", "ventricles"


class Study(Settings):
    title: Text | None = Field(None, description="Heading of the report; by default the file's name")
    participants: Text = Field(description="Table with a row per scan; with `scans`, per person or visit")
    id: Text = Field("participant_id", description="Its id column, and that of the other tables")
    scans: Text | None = Field(
        None,
        description="A BIDS, QSIPrep or TBSS folder whose scans each run lists, and joins to their persons' rows. That "
        "adds the columns `person` and `session`, and those of the files, such as `path` and `reverse`.",
    )
    scans_order: Text | None = Field(
        None, description="Of TBSS: a checksum from `init`, by which a file in `FA/` that was renamed since is noticed"
    )
    person: Text | None = Field(
        None,
        description="Column that ties repeat scans together, or a pattern of the ids such as `{person}_ses-*`. Naming "
        "the `id` column states that each scan is of another person. Without it or `family`, a study whose scans look "
        "related is rejected.",
    )
    family: Text | None = Field(
        None,
        description="Column that ties relatives together, who may be in different groups; empty for someone "
        "without any",
    )
    group: Group | None = Field(
        None,
        description="Who is compared, unless an analysis has its own `group`. Rows that no analysis takes are left "
        "out. `regress`, `pca`, `shape`, `asymmetry` and most kinds of `effect` can do without it.",
    )
    site: Text | None = Field(None, description="Column of the site or scanner")
    covariates: Annotated[
        Annotated[OneOrMore[Text], Tag("list")] | Annotated[dict[Text, Form], Tag("mapping")],
        Discriminator(lambda value: "mapping" if isinstance(value, dict) else "list"),
    ] = Field(
        [],
        description="A list of columns, or a mapping of each to `spline`, `linear` or `categorical`. In a list, a"
        " number gets a spline if the groups differ in it, and labels or a few numeric codes are "
        "categorical. A column may also be in a `table` input, as eTIV is. With a `dwi`, `motion` needs none.",
    )
    exclude: OneOrMore[Text] = Field([], description="Ids to leave out")
    exclude_incomplete: bool = Field(
        False,
        description="Leave out, and list, the subjects who lack a covariate, a site, a file or a table's row; "
        "and of one analysis, those who lack its `target` or `effect`",
    )
    missing: MissingCodes = Field(
        [],
        description="Codes for a missing value: a list for every table, such as `[-999]`, or a mapping by column or "
        "pattern, such as `{age: [-4], iq: [99]}`. `{age: []}` states that all of a column's values are true ones.",
    )
    inputs: dict[Name, Input] = Field(min_length=1, description="Named inputs")
    space: MayBeEmpty[Space] = Field(Space(), description="The common space")
    mask: MaskRule | None = Field(
        None, description="The voxels that analyses use. Without it and without FA, all that vary between subjects."
    )
    atlas: AtlasFiles | None = Field(
        None, description="The regions of `regions`, which also name the clusters that are found"
    )
    # ``analyses/registry.py`` says which kinds there are.
    analyses: MayBeEmpty[dict[Name, Options]] = Field({}, description="Named analyses")
    output: Text = Field("out", description="Output folder, or a URL such as `s3://bucket/study`")
    seed: int = Field(0, ge=0, lt=2**63, description="Decides every random draw")

    _file: Path = PrivateAttr()
    _notes: list[Note] = PrivateAttr(default_factory=list)

    @classmethod
    def from_settings(cls, data: Any, file: Path, notes: Sequence[Note] = ()) -> "Study":
        """Validate settings whose paths are relative to ``file``."""
        if gaps := gaps_in(data):
            raise InputError(*(f"{file}: `{key}` is still {GAP}. Answer the question above it." for key in gaps))
        data = respelled(data)
        try:
            study = cls.model_validate(data)
        except ValidationError as error:
            raise InputError(*(f"{file}: {text}" for text in explain(error, data))) from None
        study._file, study._notes = file, list(notes)
        return study

    @property
    def file(self) -> Path:
        return self._file

    @property
    def notes(self) -> list[Note]:
        return self._notes

    def locate(self, path: str) -> Path:
        return as_path(path, self.file.parent)

    def read_atlas(self) -> Atlas | None:
        if self.atlas is None:
            return None
        return read_atlas(self.locate(self.atlas.path), self.locate(self.atlas.names) if self.atlas.names else None)

    @property
    def declares_missing(self) -> bool:
        return "missing" in self.model_fields_set

    @property
    def out(self) -> Output:
        return Output(as_place(self.output, self.file.parent))

    @property
    def images(self) -> dict[str, AnyImage]:
        """The inputs that are images, in the order in which they are read."""
        found = {name: entry for name, entry in self.inputs.items() if isinstance(entry, AnyImage)}
        return dict(sorted(found.items(), key=lambda item: _READING_ORDER.index(item[1].kind)))

    @property
    def structures(self) -> dict[str, AnyStructure]:
        """The inputs that have a shape. They give no measure."""
        return {name: entry for name, entry in self.inputs.items() if isinstance(entry, AnyStructure)}

    @property
    def anatomies(self) -> list[str]:
        """The T1s, then the T2s. The first is the one that a subject's other scans are aligned to."""
        return [name for name, entry in self.images.items() if isinstance(entry, AnatomyInput)]

    @property
    def scan(self) -> DwiInput | None:
        return next((entry for entry in self.inputs.values() if entry.kind == "dwi"), None)

    @property
    def measures(self) -> dict[str, Input]:
        """Each measure, and the input that gives it."""
        return {
            measure: entry
            for name, entry in self.inputs.items()
            if not isinstance(entry, AnyStructure)
            for measure in (self._scan_measures if entry.kind == "dwi" else [name])
        }

    @property
    def _scan_measures(self) -> list[str]:
        return [*MEASURES, *(HARMONIC_MEASURES if self.scan.harmonics else ())] if self.scan else []

    @property
    def contents(self) -> Contents:
        sides = {name: list(getattr(entry, "sides", ())) for name, entry in self.structures.items()}
        return Contents(list(self.measures), self.image_measures, sides, self._scan_measures, bool(self.skeleton_from))

    @property
    def has_common_space(self) -> bool:
        return not (self.analyses and all(analysis.is_native for analysis in self.analyses.values()))

    @property
    def image_measures(self) -> list[str]:
        return [name for name, entry in self.measures.items() if entry.kind != "table"]

    @property
    def aligned_measures(self) -> list[str]:
        aligned = [name for name, entry in self.measures.items() if isinstance(entry, MapInput) and entry.aligned]
        return aligned if self.has_common_space else []

    @property
    def registered_by(self) -> str | None:
        """The measure that drives registration, if anything needs registering."""
        native = [name for name in self.image_measures if self.has_common_space and name not in self.aligned_measures]
        return next((name for name in [*self.anatomies, "fa", *native] if name in native), None)

    @property
    def mask_rule(self) -> MaskRule | None:
        """The mask as set, or by default that of FA. None means the whole skeleton, or every voxel that varies."""
        fa = fa_among(self.image_measures)
        if self.skeleton_from and (not self.mask or self._masks_by_fa):
            return None
        if self.mask and not self._masks_by_fa:
            return self.mask
        return (self.mask or MaskRule()).model_copy(update={"measure": fa}) if fa else None

    @property
    def _masks_by_fa(self) -> bool:
        if not self.mask or self.mask.path or not (fa := fa_among(self.image_measures)):
            return False
        return "measure" not in self.mask.model_fields_set or self.mask.measure == fa

    @property
    def skeleton_from(self) -> str | None:
        """The FA that is projected onto a skeleton, if there is one."""
        return fa_among(self.image_measures) if self.space.skeleton and self.has_common_space else None

    @property
    def skeleton_path(self) -> Path | None:
        path = self.space.skeleton
        return self.locate(path) if self.skeleton_from and isinstance(path, str) else None

    @property
    def skeleton_above(self) -> float | None:
        """A mask by FA is the skeleton's threshold, as the projection raises FA."""
        return self.mask.above if self.mask and self._masks_by_fa and "above" in self.mask.model_fields_set else None

    def measures_for(self, measures: Sequence[str]) -> list[str]:
        """On a skeleton, images need the FA that chooses their voxels, and it comes first."""
        needs_fa = self.skeleton_from and set(measures) & set(self.image_measures)
        return list(dict.fromkeys([str(self.skeleton_from), *measures] if needs_fa else measures))

    def is_registered(self, measures: Sequence[str]) -> bool:
        return bool(set(measures) & set(self.image_measures) - set(self.aligned_measures))

    def inputs_for(self, measures: Sequence[str]) -> dict[str, Input]:
        """Give the inputs that it takes to bring these measures into the common space."""
        measures = self.measures_for(measures)
        driving = [self.registered_by] if self.registered_by and self.is_registered(measures) else []
        needed = [self.measures[name] for name in [*measures, *driving]]
        if self.is_registered(measures) and any(entry is self.scan for entry in needed):
            needed += [self.inputs[name] for name in self.anatomies]
        return {name: entry for name, entry in self.inputs.items() if any(entry is each for each in needed)}

    @property
    def columns(self) -> list[str]:
        """The columns of labels that its analyses read: their own groups, targets and effects."""
        return list(dict.fromkeys(name for options in self.analyses.values() for name in options.columns))

    @property
    def outcomes(self) -> list[str]:
        """The columns that its analyses predict or test."""
        return list(dict.fromkeys(options.outcome for options in self.analyses.values() if options.outcome))

    @property
    def _stores_own_names(self) -> set[str]:
        return {
            *RESERVED,
            *(["family"] if self.family else []),
            *([DISTORTION] if self.anatomies else []),
            *([BACKGROUND] if self.space.skeleton else []),
            *([ATLAS, COVERAGE] if any(each.kind == "regions" for each in self.analyses.values()) else []),
            *self._scan_measures,
            *(f"{name}_feature" for name in self.inputs),
        }

    def can_store(self, column: str) -> bool:
        """Tell whether a cohort has room for a column under its own name."""
        others = {*self.inputs, *self.covariates, "family", ATLAS, BACKGROUND, COVERAGE, MOTION}
        return _is_a_name(column) and column not in self._stores_own_names | others

    @field_validator("output")
    @classmethod
    def _can_be_opened(cls, output: str) -> str:
        try:
            as_place(output)
        except InputError as error:
            raise ValueError(str(error)) from None
        return output

    @model_validator(mode="after")
    def _names_fit_together(self) -> Self:
        scans = [name for name, entry in self.inputs.items() if entry.kind == "dwi"]
        if len(scans) > 1:
            raise ValueError(f"`inputs` has several of kind dwi ({', '.join(scans)}), whose measures would clash")
        for name, options in self.analyses.items():
            if isinstance(options, Comparison) and options.adjust:
                options = options.model_copy(update={"adjust": [SITE if n == self.site else n for n in options.adjust]})
            self.analyses[name] = settled(options, self.contents)
        asked = {name for options in self.analyses.values() for name in options.all_measures}
        asked |= {self.mask.measure} if self.mask else set()
        if (
            self.scan
            and not self.scan.harmonics
            and (asked & HARMONIC_MEASURES.keys()) - (self.inputs.keys() - set(scans))
        ):
            self.inputs[scans[0]] = self.scan.model_copy(update={"harmonics": HarmonicFit()})
        for name, entry in self.inputs.items():
            if isinstance(entry, VentriclesInput):
                if (scan := entry.scan or next(iter(self.anatomies), None)) not in self.anatomies:
                    hint = nearest_hint(scan or "", self.anatomies)
                    raise ValueError(f"`inputs.{name}.scan` has to name an input of kind t1 or t2. {hint}")
                self.inputs[name] = entry.model_copy(update={"scan": scan})
        taken = self._stores_own_names
        for name in [*(name for name in self.inputs if name not in scans), *self.covariates]:
            if name in taken or not _is_a_name(name):
                hint = (
                    f" Name the {name}'s column with the key `{name}`." if name in ("site", "person", "family") else ""
                )
                raise ValueError(
                    f"`{name}` cannot name an input or a covariate: it comes twice, or the stores need it.{hint}"
                )
            taken.add(name)
        for names in (self.inputs, self.analyses):
            if len({name.casefold() for name in names}) < len(names):
                raise ValueError(f"two of {', '.join(names)} differ only in case, which some file systems ignore")
        if self.space.skeleton and not fa_among(self.image_measures):
            raise ValueError("`space.skeleton` needs FA: an input of kind `dwi`, or a `map` that is named `fa`")
        if (rule := self.mask_rule) and not rule.path and rule.measure not in self.image_measures:
            hint = nearest_hint(rule.measure, self.image_measures)
            raise ValueError(f"`mask.measure`: no image input gives `{rule.measure}`. {hint}")
        return self


def _is_a_name(name: str) -> bool:
    return not ("/" in name or name.startswith((".", "__")) or name == "zarr.json")
