"""The settings of a ``classify`` analysis."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from neurocohort.jobs.analyses.comparison import (
    AnySplits,
    Comparison,
    DecisionThreshold,
    Folds,
    Permutations,
    Requirements,
)
from neurocohort.pipeline.settings import OneOrMore, Settings, Text
from neurocohort.storage.places import Place
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.variables import ALL_COVARIATES

if TYPE_CHECKING:
    from neurocohort.jobs.config.study import Study


class ByTTest(Settings):
    t_test: float = Field(gt=0, lt=1, description="Keep the components whose p is at most this")


def _components_form(value: Any) -> str:
    return "test" if isinstance(value, dict | ByTTest) else "choice" if value == "auto" else "number"


class Classify(Comparison):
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
        "none", description="`combat` also evens out the sites' variances, before `adjust`"
    )
    decision_threshold: DecisionThreshold = Field(
        "auto",
        description="The papers' `midpoint`, or `out_of_fold`, which treats unequal groups alike. `auto` takes "
        "the first if the groups are of like size, also at each site.",
    )
    splits: AnySplits = Field(
        Folds(), description="`{folds, repeats}`, or random splits as `{train, count}`, or `leave-site-out`"
    )
    permutations: Permutations = Field(1000, description="0 skips the tests")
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

    @property
    def requirements(self) -> Requirements:
        count = self.components if isinstance(self.components, int) else None
        scaling = self.standardize == "pooled", self.standardize == "zscore"
        return Requirements(
            self.splits, count, self.permutations, self.harmonize == "combat", *scaling, self.decision_threshold
        )

    def settled(self, study: "Study") -> Self:
        """A penalty treats all features alike, and those of a table seldom share a unit."""
        if self.standardize != "auto":
            return self
        scale = self.classifier == "ridge" and self.chosen_measures(study)[0] not in study.image_measures
        return self.model_copy(update={"standardize": "zscore" if scale else "none"})

    def all_measures(self, study: "Study") -> list[str]:
        return [*self.chosen_measures(study), *self.control_measures]

    def uses(self, study: "Study") -> list[str]:
        # The control without scans takes every covariate.
        return [*super().uses(study), ALL_COVARIATES, *study.covariates]

    def records(self, study: "Study") -> object:
        needed = study.inputs_for(self.chosen_measures(study))
        inputs = {name: entry.model_dump(exclude={"harmonics"}) for name, entry in needed.items()}
        return study.model_dump(include={"participants", "id", "site", "space"}), inputs

    def stores(self, name: str, out: Output) -> list[Place]:
        return [out.result(name), out.model(name)]

    def verify(self, name: str, out: Output) -> None:
        from neurocohort.jobs.analyses.classify.saved_model import load_model

        load_model(out.model(name))
