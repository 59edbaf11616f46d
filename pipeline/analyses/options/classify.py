"""The options of a ``classify`` analysis."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from neurocohort.pipeline.analyses.options.base import AnySplits, Comparison, DecisionThreshold, Folds, Permutations
from neurocohort.pipeline.settings import OneOrMore, Settings, Text


class ByTTest(Settings):
    t_test: float = Field(gt=0, lt=1, description="Keep the components whose p is at most this")


def _components_form(value: Any) -> str:
    return "test" if isinstance(value, dict | ByTTest) else "choice" if value == "auto" else "number"


class Classify(Comparison):
    version = 2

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
        "`zscore` for ridge on tables, and otherwise `none`.",
    )
    harmonize: Literal["none", "combat"] = Field(
        "none", description="`combat` also harmonises the sites' variances, before `adjust`"
    )
    decision_threshold: DecisionThreshold = "auto"
    splits: AnySplits = Folds()
    permutations: Permutations = 1000
    control_measures: OneOrMore[Text] = Field(
        [], description="Measures to classify by the same procedure, each alone, for comparison"
    )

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
