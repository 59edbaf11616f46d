"""The settings that all comparisons of the two groups share."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from pydantic import Discriminator, Field, Tag, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from neurocohort.jobs.analyses.base import Analysis
from neurocohort.pipeline.settings import OneOrMore, Settings, Text
from neurocohort.storage.stores.variables import ALL_COVARIATES

if TYPE_CHECKING:
    import xarray as xr

    from neurocohort.jobs.config.study import Study
    from neurocohort.jobs.validation.participants import Participants

MOST_SPLITS = 1_000_000


class Folds(Settings):
    folds: int = Field(5, ge=2, le=1000, description="Of the cross-validation")
    repeats: int = Field(10, ge=1, le=MOST_SPLITS // 100, description="How often it is drawn anew")


class RandomSplits(Settings):
    train: float = Field(0.8, gt=0, lt=1, description="The share of the persons to train on")
    count: int = Field(100, ge=1, le=MOST_SPLITS, description="Number of splits")


PersonSplits = Annotated[Folds, Tag("k-fold")] | Annotated[RandomSplits, Tag("random")]
DecisionThreshold = Literal["auto", "midpoint", "out_of_fold"]
Permutations = Annotated[int, Field(ge=0, le=100_000)]


def splits_form(value: Any) -> str:
    if isinstance(value, RandomSplits) or (isinstance(value, dict) and value.keys() & {"train", "count"}):
        return "random"
    return "sites" if isinstance(value, str) else "k-fold"


AnySplits = Annotated[PersonSplits | Annotated[Literal["leave-site-out"], Tag("sites")], Discriminator(splits_form)]


def expecting(forms: str) -> WrapValidator:
    """Give one message for a value that fits no member of a union, in place of one for each."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"should be {forms}, not {value!r}") from None

    return WrapValidator(validate)


class Requirements(NamedTuple):
    """What a comparison asks of the subjects."""

    splits: Folds | RandomSplits | Literal["leave-site-out"] | None = None
    components: int | None = None
    permutations: int = 0
    combat: bool = False
    pooled: bool = False
    zscore: bool = False
    threshold: DecisionThreshold = "midpoint"
    match_on_all: bool = False


class Comparison(Analysis):
    adjust: OneOrMore[Text] | None = Field(
        None, description="What to regress out: by default `site` and the covariates; `[]` for nothing"
    )

    @property
    @abstractmethod
    def requirements(self) -> Requirements: ...

    def uses(self, study: "Study") -> list[str]:
        adjusted = [ALL_COVARIATES, *study.covariates] if self.adjust is None else self.adjust
        return [*super().uses(study), "site", "person", "family", *adjusted]

    def summary(self, result: "xr.Dataset") -> list[str]:
        from neurocohort.jobs.analyses.wording import with_design

        return with_design(super().summary(result), result)

    def check(self, study: "Study", participants: "Participants") -> list[str]:
        from neurocohort.jobs.analyses.design import Design
        from neurocohort.jobs.analyses.feasibility import check_design

        return super().check(study, participants) + check_design(Design.of(self, study, participants))
