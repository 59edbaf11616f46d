"""What an analysis tests or predicts in place of the groups' difference."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.base import CONTROL, GROUP, Comparison
from neurocohort.pipeline.analyses.options.regions import Testing
from neurocohort.pipeline.errors import CohortError, listed
from neurocohort.pipeline.inference.balance import indicators, standardized
from neurocohort.pipeline.inference.confounds import basis_of
from neurocohort.pipeline.inference.terms import SITE, Form, as_labels, coded_forms

# Scores on a scale are whole numbers too, so fewer values pass for codes than in a covariate.
_MOST_CODES = 6
MOST_PAIRED = 6


class Effect(NamedTuple):
    column: str
    values: np.ndarray  # (scan,): floats, or text if there are ``levels``
    levels: list[str]  # any that holds controls alone comes first
    is_target: bool = False
    is_log: bool = False
    is_interaction: bool = False
    are_codes_guessed: bool = False  # its ``levels`` are numbers that nobody has declared to be categories

    @classmethod
    def of(cls, options: Comparison, labels: Labels) -> "Effect":
        column, values = options.outcome, labels.outcome
        assert column and values is not None
        is_numeric = values.dtype.kind == "f"
        form = options.effect_form if isinstance(options, Testing) else "linear"
        what = "`effect`" if isinstance(options, Testing) else "`target`"
        if form == "linear" and not is_numeric:
            raise CohortError(f"the {what} `{column}` should hold numbers, but has {listed(np.unique(values), 4)}.")
        if len(distinct := np.unique(as_labels(values))) < 2:
            raise CohortError(f"the {what} `{column}` is constant: it is {distinct[0]} for every subject.")
        if not isinstance(options, Testing):
            is_log = getattr(options, "transform", None) == "log"
            if is_log and (low := values <= 0).any():
                who = listed(np.array(labels.ids)[low])
                raise CohortError(f"`transform: log` takes positive numbers, and `{column}` is 0 or less for {who}.")
            return cls(column, values, [], is_target=True, is_log=is_log)
        is_guessed = form == "auto" and is_numeric and column not in labels.forms
        if form == "auto" and is_numeric:
            known = (coded_forms({column: values}) if len(distinct) <= _MOST_CODES else {}) | labels.forms
            is_site = labels.site is not None and np.array_equal(as_labels(values), labels.site)
            form = "categorical" if is_site or known.get(column) == "categorical" else "linear"
        if form == "linear":
            return cls(column, values, [], is_interaction=options.is_interaction)
        levels = sorted(distinct.tolist(), key=float if is_numeric else str.casefold)
        values, groups = as_labels(values), labels.groups
        levels.sort(key=lambda level: groups is None or bool((groups[values == level] != CONTROL).any()))
        return cls(column, values, levels, is_interaction=options.is_interaction, are_codes_guessed=is_guessed)

    @property
    def name(self) -> str:
        return f"group:{self.column}" if self.is_interaction else self.column

    def _columns(self) -> np.ndarray:
        if self.levels:
            return np.asarray((self.values[:, None] == np.array(self.levels[1:])) * 1.0)
        return (np.log(self.values) if self.is_log else self.values)[:, None]

    def tested(self, patient: np.ndarray) -> np.ndarray:
        """Give (scan, column)."""
        columns = self._columns()
        return (columns - columns.mean(axis=0)) * patient[:, None] if self.is_interaction else columns

    def varies_within(self, groups: np.ndarray, rows: np.ndarray | None = None) -> bool:
        """Tell whether there are several ``groups`` (scan,), and all of this effect can be estimated within them.

        It cannot if the column is the diagnosis under another name, or if its categories nest within the groups.
        ``rows`` (scan,) marks the scans that count; by default, all.
        """
        counted = slice(None) if rows is None else rows
        membership = indicators(groups[counted])
        if membership.shape[1] < 2:
            return False
        tested = standardized(self._columns()[counted])
        rank = basis_of(np.hstack([membership, tested])).shape[1]
        return rank == membership.shape[1] + tested.shape[1]

    def check_is_no_score(self, groups: np.ndarray) -> None:
        """Reject numbers that nest within the ``groups``: as categories, they would differ as the groups do."""
        if not self.are_codes_guessed or self.is_interaction or self.varies_within(groups):
            return
        if Effect(self.column, self.values.astype(float), []).varies_within(groups):
            raise CohortError(
                f"the values of the `effect` `{self.column}` ({listed(self.levels)}) also tell the groups apart. If it "
                "is a score, set `effect_form: linear`, which tests it within the groups. If they are codes of "
                "diagnoses or stages that are to be compared, set `effect_form: categorical`."
            )

    def in_own_unit(self, fitted: np.ndarray) -> np.ndarray:
        return np.exp(fitted) if self.is_log else fitted

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Give those that follow an F test, each as one level minus another."""
        follow = 2 < len(self.levels) <= MOST_PAIRED and not self.is_interaction
        return [(later, earlier) for earlier, later in combinations(self.levels, 2)] if follow else []

    def beside(
        self, confounds: dict[str, np.ndarray], adjust: list[str], forms: dict[str, Form]
    ) -> tuple[dict[str, np.ndarray], list[str], dict[str, Form]]:
        """Take this column out of them, under any name. An interaction is adjusted for both of its factors."""
        own = as_labels(self.values)
        same = {self.column} | {
            name
            for name, values in confounds.items()
            if name.casefold() == self.column.casefold() or np.array_equal(as_labels(values), own)
        }
        name = SITE if SITE in same & confounds.keys() else self.column
        stated = [forms[each] for each in same if forms.get(each, "categorical") != "categorical" and not self.levels]
        confounds = {each: values for each, values in confounds.items() if each not in same}
        adjust = [each for each in adjust if each not in same]
        if not self.is_interaction:
            return confounds, adjust, forms
        forms = {each: form for each, form in forms.items() if each not in same} | dict(
            zip([name], stated, strict=False)
        )
        return confounds | {name: self.values}, list(dict.fromkeys([*adjust, name, GROUP])), forms

    def attrs(self) -> dict[str, Any]:
        return {"column": self.column, "levels": self.levels, "is_interaction": self.is_interaction}
