"""From the settings and the roster to the subjects, confounds and splits of a comparison."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from neurocohort.jobs.analyses.comparison import Comparison, Demands, Folds, RandomSplits
from neurocohort.jobs.roster import Roster
from neurocohort.pipeline.learn.confounds import SITE, Confounds
from neurocohort.pipeline.learn.splits import Splits, random_splits, repeated_folds, site_splits
from neurocohort.storage.errors import InputError, nearest_hint

if TYPE_CHECKING:
    from neurocohort.jobs.study import Study
    from neurocohort.pipeline.learn.procedure import Subjects

# Every permutation runs on every split of the test, and more splits than this hardly steady its statistic.
_TEST_SPLITS = 50
# With pooled standardisation, each pair of a permutation and a split needs a Gram matrix of its own.
_POOLED_TEST_SPLITS = 5


@dataclass(frozen=True)
class Design:
    demands: Demands
    seed: int
    ids: np.ndarray
    patient: np.ndarray
    person: np.ndarray  # codes
    site: np.ndarray  # codes into ``sites``
    sites: list[str]  # empty if the study names none
    confounds: dict[str, np.ndarray]  # the site and all covariates
    adjust: list[str]

    @classmethod
    def of(cls, settings: Comparison, study: "Study", roster: Roster) -> "Design":
        if roster.patient is None:
            raise InputError("it compares groups, so the study needs the key `group`.")
        rows = roster.rows_where(settings.where)
        confounds = {name: values[rows] for name, values in roster.covariates.items()}
        sites, site = np.empty(0, dtype=str), np.zeros(len(rows), dtype=int)
        if roster.site is not None:
            confounds = {SITE: roster.site[rows]} | confounds
            sites, site = np.unique(roster.site[rows], return_inverse=True)
        adjust = list(confounds) if settings.adjust is None else settings.adjust
        adjust = list(dict.fromkeys(SITE if name == study.site else name for name in adjust))
        for name in adjust:
            if name not in confounds:
                hint = nearest_hint(name, list(confounds))
                raise InputError(f"`adjust` lists `{name}`, which is not the study's `site` or a covariate. {hint}")
        ids = np.array(roster.ids)[rows]
        person = np.unique(ids if roster.person is None else roster.person[rows], return_inverse=True)[1]
        demands, patient = settings.demands, roster.patient[rows]
        design = cls(demands, study.seed, ids, patient, person, site, sites.tolist(), confounds, adjust)
        # ComBat counts scans, and so leaves the offsets by site that ``Confounds.by_person`` describes.
        if demands.combat and design.has_unequal_visits and SITE in confounds.keys() - set(adjust):
            return replace(design, adjust=[SITE, *adjust])
        return design

    @property
    def has_unequal_visits(self) -> bool:
        return bool(np.ptp(np.bincount(self.person)))

    def tested(self) -> tuple[np.ndarray, "Design"]:
        """Give the rows that the permutation test uses, and their design.

        Persons can only trade groups if they are alike, and the number of visits often goes with the group. So
        unless all have the same number, each is represented by the scan with their first id.
        """
        if not self.has_unequal_visits:
            return np.arange(len(self.ids)), self
        by_id = np.argsort(self.ids)
        rows = np.sort(by_id[np.unique(self.person[by_id], return_index=True)[1]])
        columns = {name: getattr(self, name)[rows] for name in ("ids", "patient", "person", "site")}
        return rows, replace(self, **columns, confounds={name: values[rows] for name, values in self.confounds.items()})

    @property
    def adjusted(self) -> dict[str, np.ndarray]:
        return {name: self.confounds[name] for name in self.adjust}

    @property
    def subjects(self) -> "Subjects":
        from neurocohort.pipeline.learn.procedure import Subjects

        confounds = Confounds.encode(self.adjusted, len(self.site))
        return Subjects(self.patient, self.person, self.site, confounds.by_person(self.person))

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result records of its design."""
        return {"adjusted_for": self.adjust, "persons": int(self.person.max() + 1)}

    @property
    def by_site(self) -> bool:
        return self.demands.splits == "leave-site-out"

    @property
    def removes_site(self) -> bool:
        return SITE in self.adjust or self.demands.combat

    def splits(self) -> Splits:
        return self._draw(self.patient, most=None)

    def test_splits(self) -> Splits:
        """Draw the permutation test's splits, without the groups, so that they suit every permutation alike."""
        return self._draw(None, most=_POOLED_TEST_SPLITS if self.demands.pooled else _TEST_SPLITS)

    def _draw(self, patient: np.ndarray | None, *, most: int | None) -> Splits:
        rule = self.demands.splits
        if isinstance(rule, Folds):
            repeats = min(rule.repeats, max(1, most // rule.folds)) if most else rule.repeats
            return repeated_folds(self.person, self.site, patient, folds=rule.folds, repeats=repeats, seed=self.seed)
        if isinstance(rule, RandomSplits):
            count = min(rule.count, most or rule.count)
            return random_splits(self.person, self.site, patient, train=rule.train, count=count, seed=self.seed)
        return site_splits(self.site)
