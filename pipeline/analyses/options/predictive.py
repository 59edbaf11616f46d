"""The options of ``classify`` and ``regress``."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from neurocohort.pipeline.analyses.options.base import (
    AnySplits,
    Comparison,
    Components,
    DecisionThreshold,
    Folds,
    Permutations,
    Requirements,
    Subgroup,
)
from neurocohort.pipeline.settings import OneOrMore, Settings, Text


class ByTTest(Settings):
    t_test: float = Field(gt=0, lt=1, description="Keep the components whose p is at most this")


def _components_form(value: Any) -> str:
    return "test" if isinstance(value, dict | ByTTest) else "choice" if value == "auto" else "number"


class Predictive(Comparison):
    """Fits a linear model of the features in each training set."""

    harmonize: Literal["none", "combat"] = Field(
        "none", description="`combat` also harmonises the sites' variances, before `adjust`"
    )
    splits: AnySplits = Folds()
    permutations: Permutations = 1000
    control_measures: OneOrMore[Text] = Field(
        [], description="Measures to put through the same procedure, each alone, for comparison"
    )


class Classify(Predictive):
    version = 5

    kind: Literal["classify"]
    classifier: Literal["pca_lda", "shrinkage", "ridge"] = Field(
        "pca_lda", description="`pca_lda`, `shrinkage` (an LDA) or `ridge`. The last two take no `components`."
    )
    components: Annotated[
        Annotated[Literal["auto"], Tag("choice")]
        | Annotated[int, Field(ge=1), Tag("number")]
        | Annotated[ByTTest, Tag("test")],
        Discriminator(_components_form),
    ] = Field("auto", description="`auto`, a number, or `{t_test: p}`")
    standardize: Literal["auto", "none", "zscore", "pooled"] = Field(
        "auto",
        description="For features in different units: `zscore`, or `pooled` for the within-group SD. `auto` is "
        "`zscore` for tables, and `none` for images.",
    )
    decision_threshold: DecisionThreshold = "auto"

    @property
    def method(self) -> str:
        return self.classifier

    @field_validator("components", mode="before")
    @classmethod
    def _known_form(cls, value: Any) -> Any:
        if not isinstance(value, dict | int) and value != "auto" and not str(value).isdigit():
            raise ValueError(f"should be auto, a whole number, or {{t_test: p}}, not {value!r}")
        return value

    @model_validator(mode="after")
    def _components_apply(self) -> Self:
        if self.classifier != "pca_lda" and self.components != "auto":
            raise ValueError(f"`classifier: {self.classifier}` uses all components. Take `components` out")
        return self


class Regress(Predictive):
    version = 2

    kind: Literal["regress"]
    target: Text = Field(description="The column of numbers to predict. It is never adjusted for.")
    transform: Literal["none", "log"] = Field(
        "none", description="`log` fits the target's logarithm; predictions and errors stay in its own unit"
    )
    train_on: Subgroup = Field(
        {}, description="Train on this subgroup alone, such as `{diagnosis: CONTROL}`, and give everyone's deviation"
    )
    regressor: Literal["ridge", "pca"] = Field(
        "ridge", description="`ridge`, or `pca` for principal component regression, which `components` implies"
    )
    components: Components = Field("auto", description="`auto` or a number")
    standardize: Literal["auto", "none", "zscore"] = Field(
        "auto", description="`zscore` or `none`; `auto` is `zscore` for tables, and `none` for images"
    )

    @property
    def method(self) -> str:
        return self.regressor

    @property
    def outcome(self) -> str:
        return self.target

    @property
    def requirements(self) -> Requirements:
        return super().requirements._replace(match_on_all=True)

    @model_validator(mode="before")
    @classmethod
    def _implied(cls, data: Any) -> Any:
        return {"regressor": "pca"} | data if isinstance(data, dict) and "components" in data else data

    @model_validator(mode="after")
    def _components_apply(self) -> Self:
        if self.regressor == "ridge" and self.components != "auto":
            raise ValueError("`regressor: ridge` uses all components. Take `components` out")
        return self
