"""The options that several kinds of analysis share."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Discriminator, Field, Tag

from neurocohort.pipeline.settings import MayBeEmpty, OneOrMore, Settings, Text

MOST_SPLITS = 1_000_000
# The default mask holds the voxels whose mean FA is above this.
FA_ABOVE = 0.25


class Folds(Settings):
    folds: int = Field(5, ge=2, le=1000, description="Of the cross-validation")
    repeats: int = Field(10, ge=1, le=MOST_SPLITS // 100, description="How often it is drawn anew")


class RandomSplits(Settings):
    train: float = Field(0.8, gt=0, lt=1, description="The share of the persons to train on")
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


class Options(Settings):
    # Of the method. Raising it puts stored results out of date.
    version: ClassVar[int] = 1
    takes: ClassVar[Takes] = "features"

    kind: str
    measures: OneOrMore[Text] = Field([], description="Names of images, or of tables; by default `fa`, or the first")
    where: MayBeEmpty[dict[Text, OneOrMore[Text]]] = Field(
        {}, description="A subgroup by any columns or labels, such as `{sex: F, site: [A, B]}`"
    )

    @property
    def is_native(self) -> bool:
        """Whether it works in each subject's own space, and so needs no registration."""
        return self.takes in ("densities", "structure", "sides")

    @property
    def all_measures(self) -> list[str]:
        return [*self.measures, *getattr(self, "control_measures", ())]


class Comparison(Options):
    """Compares the groups."""

    adjust: OneOrMore[Text] | None = Field(
        None, description="What to regress out: by default `site` and the covariates; `[]` for nothing"
    )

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
