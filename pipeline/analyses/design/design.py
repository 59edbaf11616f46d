"""From the options and the labels to the subjects, confounds and splits of a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.base import Comparison, Folds, RandomSplits, Requirements
from neurocohort.pipeline.errors import CohortError, nearest_hint
from neurocohort.pipeline.inference import balance
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.design_matrix import among, choose_terms
from neurocohort.pipeline.inference.exchangeability import Exchangeability
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.inference.terms import BY_SITE, SITE, Form, Terms
from neurocohort.pipeline.learn.splits import Splits, random_splits, repeated_folds, site_splits

# Every permutation runs on every split of the test, and more splits than this hardly steady its statistic.
_TEST_SPLITS = 50
# With pooled standardisation, each pair of a permutation and a split needs a Gram matrix of its own.
_POOLED_TEST_SPLITS = 5
# Up to this ratio of the groups' sizes, the papers' midpoint treats them alike.
_LIKE_SIZE = 1.25


@dataclass(frozen=True)
class Design:
    requirements: Requirements
    seed: int
    ids: np.ndarray
    patient: np.ndarray
    person: np.ndarray  # codes
    site: np.ndarray  # codes into ``sites``
    sites: list[str]  # empty if the study names none
    confounds: dict[str, np.ndarray]  # the site and all covariates
    adjust: list[str]
    forms: dict[str, Form] = field(default_factory=dict)  # of the covariates whose form is settled
    family: np.ndarray | None = None  # codes

    @classmethod
    def of(cls, options: Comparison, labels: Labels, seed: int) -> "Design":
        if labels.patient is None:
            raise CohortError("it compares groups, so the study needs the key `group`.")
        confounds, sites, site = labels.covariates, np.empty(0, dtype=str), np.zeros(len(labels.ids), dtype=int)
        if labels.site is not None:
            confounds, (sites, site) = {SITE: labels.site} | confounds, np.unique(labels.site, return_inverse=True)
        adjust = list(dict.fromkeys(confounds if options.adjust is None else options.adjust))
        for name in adjust:
            if name not in confounds:
                hint = nearest_hint(name, list(confounds))
                raise CohortError(f"`adjust` lists `{name}`, which is not the study's `site` or a covariate. {hint}")
        needs, person, family = (
            options.requirements,
            labels.person_codes,
            None if labels.family is None else labels.unit_codes,
        )
        # ComBat counts scans, and so leaves the offsets by site that ``Confounds.by_person`` describes.
        if needs.combat and np.ptp(np.bincount(person)) and SITE in confounds.keys() - set(adjust):
            adjust = [SITE, *adjust]
        who = np.array(labels.ids), labels.patient, person
        return cls(needs, seed, *who, site, sites.tolist(), confounds, adjust, labels.forms, family)

    @cached_property
    def _terms(self) -> Terms:
        return choose_terms(self.confounds, self.forms, self.patient, self.person, self.site)

    def terms(self, names: Sequence[str]) -> Terms:
        return among(self._terms, names)

    def encode(self, names: Sequence[str]) -> Confounds:
        return Confounds.encode(self.confounds, len(self.site), self.terms(names))

    @cached_property
    def subjects(self) -> Subjects:
        confounds = self.encode(self.adjust).by_person(self.person)
        return Subjects(self.patient, self.person, self.site, confounds, self.family)

    @property
    def unit(self) -> np.ndarray:
        return self.subjects.unit

    @cached_property
    def out_of_fold(self) -> bool:
        """Whether inner folds place the decision threshold."""
        choice = self.requirements.threshold
        return not balance.has_like_groups(self.subjects, _LIKE_SIZE) if choice == "auto" else choice == "out_of_fold"

    @cached_property
    def exchangeability(self) -> Exchangeability:
        """Who trades groups in the test of a classifier."""
        return Exchangeability.matched(self.subjects, on_all=self.requirements.match_on_all)

    def attrs(self) -> dict[str, Any]:
        """Give what a result records of its design."""
        terms = self.terms(self.adjust)
        attrs = {
            "adjusted_for": self.adjust,
            "persons": int(self.person.max() + 1),
            "families": None if self.family is None else int(self.family.max() + 1),
            "tested_scans": len(self.ids),
            "spline_degrees_of_freedom": {name: each for name, each in terms.items() if isinstance(each, int)},
            "slopes_by_site": [name for name in self.adjust if name + BY_SITE in terms],
            "without_overlap": balance.without_overlap(self.subjects),
        }
        if self.requirements.splits:
            attrs["decision_threshold"] = "out_of_fold" if self.out_of_fold else "midpoint"
            attrs["matched_on"] = list(self.exchangeability.matched_on)
            attrs["distinct_permutations"] = self.exchangeability.count_distinct()
        return attrs

    @property
    def by_site(self) -> bool:
        return self.requirements.splits == "leave-site-out"

    @property
    def removes_site(self) -> bool:
        return SITE in self.adjust or self.requirements.combat

    def splits(self) -> Splits:
        return self._draw(self.patient, most=None)

    def test_splits(self) -> Splits:
        """Draw the permutation test's splits, without the groups, so that they suit every permutation alike."""
        return self._draw(None, most=_POOLED_TEST_SPLITS if self.requirements.pooled else _TEST_SPLITS)

    def _draw(self, patient: np.ndarray | None, *, most: int | None) -> Splits:
        rule = self.requirements.splits
        if isinstance(rule, Folds):
            repeats = min(rule.repeats, max(1, most // rule.folds)) if most else rule.repeats
            return repeated_folds(self.unit, self.site, patient, folds=rule.folds, repeats=repeats, seed=self.seed)
        if isinstance(rule, RandomSplits):
            count = min(rule.count, most or rule.count)
            return random_splits(self.unit, self.site, patient, train=rule.train, count=count, seed=self.seed)
        return site_splits(self.site)
