"""From the options and the labels to the subjects, confounds and splits of a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from neurocohort.pipeline.analyses.design.effect import Effect
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.base import (
    GROUP,
    NEITHER,
    AnySplits,
    Comparison,
    Folds,
    RandomSplits,
    Requirements,
)
from neurocohort.pipeline.errors import CohortError, listed, nearest_hint
from neurocohort.pipeline.inference import balance
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.design_matrix import among, choose_terms
from neurocohort.pipeline.inference.exchangeability import Exchangeability
from neurocohort.pipeline.inference.linear_model import FLIPPED, PERMUTED
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.inference.terms import BY_SITE, SITE, Form, Terms
from neurocohort.pipeline.learn.splits import Splits, random_splits, repeated_folds, site_splits

# Every permutation runs on every split of the test, and more splits than this hardly steady its statistic.
_TEST_SPLITS = 50
# With pooled standardisation, each pair of a permutation and a split needs a Gram matrix of its own.
_POOLED_TEST_SPLITS = 5
_FEWEST_CORRELATED = 4
# Up to this ratio of the groups' sizes, the papers' midpoint treats them alike.
_LIKE_SIZE = 1.25
# Below this p of the sites' proportions of patients, a slope that differs by site could pass for an interaction.
_LOPSIDED = 0.1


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
    effect: Effect | None = None  # without one, the groups are compared
    reference: np.ndarray | None = None  # whom a model is trained on, if not everyone
    is_group_implied: bool = False  # whether ``adjust`` holds the group without the user having listed it

    @classmethod
    def of(cls, options: Comparison, labels: Labels, seed: int) -> "Design":
        if labels.patient is None and (options.needs_groups or not options.outcome):
            raise CohortError("it compares groups, so the study or the analysis needs the key `group`.")
        confounds, sites, site = labels.covariates, np.empty(0, dtype=str), np.zeros(len(labels.ids), dtype=int)
        if labels.site is not None:
            confounds, (sites, site) = {SITE: labels.site} | confounds, np.unique(labels.site, return_inverse=True)
        adjust, forms = list(dict.fromkeys(confounds if options.adjust is None else options.adjust)), labels.forms
        effect = Effect.of(options, labels) if options.outcome else None
        is_group_implied = False
        if effect:
            confounds, adjust, forms = effect.beside(confounds, adjust, forms)
            groups = _groups_to_adjust_for(effect, labels, options)
            if groups is not None and options.adjust is None and GROUP not in adjust:
                effect.check_is_no_score(groups)
                is_group_implied = effect.varies_within(groups, labels.reference)
            if is_group_implied:
                adjust = [*adjust, GROUP]
            if groups is not None and GROUP in adjust:
                confounds = confounds | {GROUP: groups}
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
        # It also takes the sites' differences in a target out of the scans, which only a term for the site puts back.
        if needs.combat and (effect or np.ptp(np.bincount(person))) and SITE in confounds.keys() - set(adjust):
            adjust = [SITE, *adjust]
        if (patient := labels.patient) is None:
            # Splits are stratified by it.
            patient = np.zeros(len(person), dtype=bool) if labels.reference is None else ~labels.reference
        elif both := sorted(set(person[patient]) & set(person[~patient])):
            scans = listed(np.array(labels.ids)[np.isin(person, both)])
            raise CohortError(f"some persons have scans in both groups: {scans}.")
        who = np.array(labels.ids), patient, person
        design = cls(needs, seed, *who, site, sites.tolist(), confounds, adjust, forms, family, effect)
        return replace(design, reference=labels.reference, is_group_implied=is_group_implied)

    def for_new_people(self) -> "Design":
        """Give the design of the saved model, which needs no diagnosis unless the user listed it under `adjust`."""
        if not self.is_group_implied:
            return self
        confounds = {name: values for name, values in self.confounds.items() if name != GROUP}
        adjust = [name for name in self.adjust if name != GROUP]
        return replace(self, confounds=confounds, adjust=adjust, is_group_implied=False)

    def for_held_out(self) -> "Design":
        """Give the design that predicts held-out subjects: with a target and `leave-site-out`, one without the site.

        Centring a left-out site would predict the training mean for it, however old or ill its subjects are.
        """
        if not (self.effect and self.by_site and self.removes_site):
            return self
        adjust = [name for name in self.adjust if name != SITE]
        return replace(self, adjust=adjust, requirements=self.requirements._replace(combat=False))

    @cached_property
    def training(self) -> "Design":
        """That of the subjects whom a model is trained on."""
        return self if self.reference is None else self.select(self.reference)

    def select(self, rows: np.ndarray) -> "Design":
        """Give the design of a model that is trained on the scans marked in ``rows`` (scan,)."""
        kept, site = np.unique(self.site[rows], return_inverse=True)
        return replace(
            self,
            ids=self.ids[rows],
            patient=self.patient[rows],
            person=np.unique(self.person[rows], return_inverse=True)[1],
            site=site,
            sites=[self.sites[code] for code in kept] if self.sites else [],
            confounds={name: values[rows] for name, values in self.confounds.items()},
            family=None if self.family is None else np.unique(self.family[rows], return_inverse=True)[1],
            effect=self.effect and self.effect._replace(values=self.effect.values[rows]),
            reference=None,
        )

    @cached_property
    def _terms(self) -> Terms:
        if self.reference is not None:
            return self.training._terms
        effect = self.effect
        compared = effect.tested(self.patient) if effect and not effect.is_interaction else self.patient
        terms = choose_terms(self.confounds, self.forms, compared, self.person, self.site)
        if effect and effect.is_interaction and not effect.levels and SITE in self.adjust:
            plain = Subjects(self.patient, self.person, self.site, Confounds.encode({}, len(self.site)))
            if balance.site_imbalance(plain)[1] < _LOPSIDED:
                terms = {**terms, effect.column + BY_SITE: None}
        return terms

    def terms(self, names: Sequence[str]) -> Terms:
        return among(self._terms, names)

    def encode(self, names: Sequence[str]) -> Confounds:
        return Confounds.encode(self.confounds, len(self.site), self.terms(names))

    @property
    def confound_matrix(self) -> np.ndarray:
        """Give (scan, column): the design matrix of the site and every covariate, adjusted for or not."""
        return self.encode([name for name in self.confounds if name != GROUP]).whole_design()

    @cached_property
    def subjects(self) -> Subjects:
        confounds = self.encode(self.adjust).by_person(self.person)
        tested = self.effect.tested(self.patient) if self.effect else None
        return Subjects(self.patient, self.person, self.site, confounds, self.family, tested, self.reference)

    def pairs(self) -> dict[str, Subjects]:
        """Give each pair of categories as a contrast within the model of everyone, by its name."""
        found = {}
        for one, other in self.effect.pairs if self.effect else ():
            assert self.effect
            name, values = f"other {self.effect.column}", self.effect.values
            merged, levels = np.where(values == one, other, values), [n for n in self.effect.levels if n != one]
            terms = {**self.terms(self.adjust), name: levels}
            confounds = Confounds.encode(self.confounds | {name: merged}, len(values), terms)
            found[f"{one} minus {other}"] = replace(
                self.subjects, confounds=confounds, tested=(values == one)[:, None] * 1.0
            )
        return found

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
        return Exchangeability.matched(self.training.subjects, on_all=self.requirements.match_on_all)

    def attrs(self) -> dict[str, Any]:
        """Give what a result records of its design."""
        terms = self.terms(self.adjust)
        attrs = {
            "adjusted_for": self.adjust,
            "persons": int(self.person.max() + 1),
            "families": None if self.family is None else int(self.family.max() + 1),
            "sites": int(self.site.max() + 1),
            "tested_scans": len(self.ids),
            "spline_degrees_of_freedom": {name: each for name, each in terms.items() if isinstance(each, int)},
            "slopes_by_site": [name for name in self.adjust if name + BY_SITE in terms],
            "without_overlap": [] if self.effect else balance.without_overlap(self.subjects),
        }
        if self.effect:
            attrs["effect"] = self.effect.attrs()
            attrs["adjusted_groups"] = len(np.unique(self.confounds.get(GROUP, ())))
        elif self.requirements.splits:
            attrs["decision_threshold"] = "out_of_fold" if self.out_of_fold else "midpoint"
        if self.requirements.splits:
            attrs["matched_on"] = list(self.exchangeability.matched_on)
            attrs["distinct_permutations"] = self.exchangeability.count_distinct()
        if self.requirements.splits and self.effect:
            attrs["null_schemes"] = [PERMUTED, FLIPPED]
        return attrs

    @property
    def by_site(self) -> bool:
        return self.requirements.splits == "leave-site-out"

    @property
    def removes_site(self) -> bool:
        return SITE in self.adjust or self.requirements.combat

    def splits(self) -> Splits:
        return self._draw(self.requirements.splits, self.patient, most=None)

    def test_splits(self) -> Splits:
        """Draw the permutation test's splits, without the groups, so that they suit every permutation alike.

        A target is correlated within each held-out set, which therefore has several persons, or a fifth of them.
        """
        rule = self.requirements.splits
        most_folds = max(Folds().folds, len(np.unique(self.unit)) // _FEWEST_CORRELATED)
        if self.effect and isinstance(rule, Folds):
            rule = rule.model_copy(update={"folds": min(rule.folds, most_folds)})
        elif self.effect and isinstance(rule, RandomSplits):
            rule = rule.model_copy(update={"train": min(rule.train, 1 - 1 / most_folds)})
        return self._draw(rule, None, most=_POOLED_TEST_SPLITS if self.requirements.pooled else _TEST_SPLITS)

    def _draw(self, rule: AnySplits | None, patient: np.ndarray | None, *, most: int | None) -> Splits:
        if isinstance(rule, Folds):
            repeats = min(rule.repeats, max(1, most // rule.folds)) if most else rule.repeats
            return repeated_folds(self.unit, self.site, patient, folds=rule.folds, repeats=repeats, seed=self.seed)
        if isinstance(rule, RandomSplits):
            count = min(rule.count, most or rule.count)
            return random_splits(self.unit, self.site, patient, train=rule.train, count=count, seed=self.seed)
        return site_splits(self.site)


def _groups_to_adjust_for(effect: Effect, labels: Labels, options: Comparison) -> np.ndarray | None:
    """Give (scan,) of text: the diagnoses, so that a score which only follows them is not found.

    Patients and controls stay whole if the effect is what divides them, as a stage of the disease may be. So they do
    in a saved model whose `adjust` lists the group, as that is all that `predict` knows of new people.
    """
    groups, diagnoses = labels.groups, labels.diagnoses
    is_saved = effect.is_target and options.adjust is not None
    if groups is None or diagnoses is None:
        return None if is_saved else diagnoses
    if effect.varies_within(diagnoses, labels.reference) and not is_saved:
        return diagnoses
    return np.where(groups == NEITHER, diagnoses, groups)
