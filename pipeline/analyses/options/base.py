"""The options that several kinds of analysis share."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Discriminator, Field, Tag

from neurocohort.pipeline.settings import MayBeEmpty, OneOrMore, Settings, Text, expecting

MOST_SPLITS = 1_000_000
# The default mask holds the voxels whose mean FA is above this.
FA_ABOVE = 0.25
# A cohort's `group` is one of these. Someone in neither is there for an analysis with groups of its own.
GROUP, PATIENT, CONTROL, NEITHER = "group", "patient", "control", "neither"


class Folds(Settings):
    folds: int = Field(5, ge=2, le=1000, description="Of the cross-validation")
    repeats: int = Field(10, ge=1, le=MOST_SPLITS // 100, description="How often it is drawn anew")


class RandomSplits(Settings):
    train: float = Field(0.8, gt=0, lt=1, description="The proportion of the persons to train on")
    count: int = Field(100, ge=1, le=MOST_SPLITS, description="Number of splits")


PersonSplits = Annotated[Folds, Tag("k-fold")] | Annotated[RandomSplits, Tag("random")]


def splits_form(value: Any) -> str:
    if isinstance(value, RandomSplits) or (isinstance(value, dict) and value.keys() & {"train", "count"}):
        return "random"
    return "sites" if isinstance(value, str) else "k-fold"


AnySplits = Annotated[
    PersonSplits | Annotated[Literal["leave-site-out"], Tag("sites")],
    Discriminator(splits_form),
    Field(description="`{folds, repeats}`, or random splits as `{train, count}`, or `leave-site-out`"),
]
DecisionThreshold = Annotated[
    Literal["auto", "midpoint", "out_of_fold"],
    Field(
        description="`midpoint`, between the groups' training means; or `out_of_fold`, which treats unequal groups "
        "alike. `auto` takes the first if the groups are of like size, also at each site."
    ),
]
Components = Annotated[Literal["auto"] | Annotated[int, Field(ge=1)], expecting("auto or a whole number from 1")]
Subgroup = MayBeEmpty[dict[Text, OneOrMore[Text]]]
Permutations = Annotated[int, Field(ge=0, le=100_000, description="0 skips the tests")]
# `features` are images or tables, and `sides` is a structure with a left and a right.
Takes = Literal["features", "images", "image", "densities", "structure", "sides"]


class Requirements(NamedTuple):
    """What a comparison asks of the subjects."""

    splits: Folds | RandomSplits | Literal["leave-site-out"] | None = None
    components: int | None = None
    permutations: int = 0
    combat: bool = False
    pooled: bool = False
    threshold: DecisionThreshold = "midpoint"
    match_on_all: bool = False
    neighbors: int = 0
    must_permute: bool = True


class Group(Settings):
    column: Text = Field(description="Column of the diagnosis")
    patient: Annotated[OneOrMore[Text], Field(min_length=1)] = Field(description="The patients' value in it, or a list")
    control: Annotated[OneOrMore[Text], Field(min_length=1)] = Field(description="The controls' value, or a list")


class Options(Settings):
    # Of the method. Raising it puts stored results out of date.
    version: ClassVar[int] = 1
    takes: ClassVar[Takes] = "features"

    kind: str
    measures: OneOrMore[Text] = Field([], description="Names of images, or of tables; by default `fa`, or the first")
    where: Subgroup = Field({}, description="A subgroup by any columns or labels, such as `{sex: F, site: [A, B]}`")

    @property
    def is_native(self) -> bool:
        """Whether it works in each subject's own space, and so needs no registration."""
        return self.takes in ("densities", "structure", "sides")

    @property
    def all_measures(self) -> list[str]:
        return [*self.measures, *getattr(self, "control_measures", ())]

    @property
    def own_group(self) -> Group | None:
        return getattr(self, "group", None)

    @property
    def outcome(self) -> str | None:
        """The column that is predicted or tested, in place of the groups' difference."""
        return None

    @property
    def is_interaction(self) -> bool:
        return False

    @property
    def needs_groups(self) -> bool:
        return False

    @property
    def columns(self) -> list[str]:
        """The columns of labels that it reads, beside the study's own and those of `where`."""
        names = self.own_group.column if self.own_group else None, self.outcome, *getattr(self, "train_on", ())
        return list(dict.fromkeys(filter(None, names)))

    def reaches_beyond(self, group_column: str) -> bool:
        """Tell whether it picks its subjects by the column of the study's groups, and so may take others than those."""
        named = {name.casefold() for name in (self.outcome or "", *self.where)}
        return bool(self.outcome) and not self.is_interaction and group_column.casefold() in named


class Comparison(Options):
    """Compares the groups, or relates the measures to an ``outcome``."""

    group: Group | None = Field(None, description="Its own two groups, in place of the study's")
    adjust: OneOrMore[Text] | None = Field(
        None,
        description="What to regress out: by default `site`, the covariates, and with an `effect` or a `target` the "
        "`group`; `[]` for nothing",
    )

    @property
    def needs_groups(self) -> bool:
        return not self.outcome or GROUP in (self.adjust or ())

    @property
    def requirements(self) -> Requirements:
        components = getattr(self, "components", None)
        return Requirements(
            getattr(self, "splits", None),
            components if isinstance(components, int) else None,
            getattr(self, "permutations", 0),
            getattr(self, "harmonize", None) == "combat",
            getattr(self, "standardize", None) == "pooled",
            getattr(self, "decision_threshold", "midpoint"),
        )
