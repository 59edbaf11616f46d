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
from neurocohort.jobs.config.settings import OneOrMore, Settings, Text
from neurocohort.storage.places import Place
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.variables import ALL_COVARIATES

if TYPE_CHECKING:
    from neurocohort.jobs.config.study import Study


class ByTTest(Settings):
    t_test: float = Field(gt=0, lt=1)


def _components_form(value: Any) -> str:
    return "test" if isinstance(value, dict | ByTTest) else "choice" if value == "auto" else "number"


class Classify(Comparison):
    kind: Literal["classify"]
    classifier: Literal["pca_lda", "shrinkage", "ridge"] = "pca_lda"
    components: Annotated[
        Annotated[Literal["auto"], Tag("choice")]
        | Annotated[int, Field(ge=1), Tag("number")]
        | Annotated[ByTTest, Tag("test")],
        Discriminator(_components_form),
    ] = "auto"
    standardize: Literal["auto", "none", "zscore", "pooled"] = "auto"
    harmonize: Literal["none", "combat"] = "none"
    decision_threshold: DecisionThreshold = "auto"
    splits: AnySplits = Folds()
    permutations: Permutations = 1000
    control_measures: OneOrMore[Text] = Field(default_factory=list)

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
    def demands(self) -> Requirements:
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
