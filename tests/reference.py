"""The classification procedure written the slow, plain way, for the fast paths to agree with."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
from scipy import stats
from sklearn.covariance import ledoit_wolf
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression
from sklearn.metrics import balanced_accuracy_score

from neurocohort.pipeline.learn.confounds import Confounds
from neurocohort.pipeline.learn.discriminant import Leading, Shrinkage, TTest
from neurocohort.pipeline.learn.procedure import Features, Subjects
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.learn.splits import inner_folds


@dataclass
class Sample:
    measures: list
    patient: np.ndarray
    person: np.ndarray
    site: np.ndarray
    age: np.ndarray
    adjusted: bool = True

    @property
    def subjects(self):
        columns = {"site": self.site.astype(str), "age": self.age} if self.adjusted else {}
        return Subjects(
            self.patient, self.person, self.site, Confounds.encode(columns, len(self.site)).by_person(self.person)
        )

    def features(self, width=25):
        return [Features(da.from_array(x, chunks=(-1, width)), bool(np.isnan(x).any())) for x in self.measures]

    def validate(self, procedure, held_out, width=25):
        return validation(compute(cross_validate(self.features(width), self.subjects, procedure, held_out)))


def compute(tasks):
    return dask.compute(*tasks, scheduler="sync")


def sample(seed=0, *, subjects=42, features=60, effect=1.0, measures=1, missing=False, adjusted=True, visits=False):
    """Three sites that differ in mean and spread, an age trend, and an effect in the first tenth of the features."""
    rng = np.random.default_rng(seed)
    patient, site, age = np.arange(subjects) % 2 == 1, np.arange(subjects) % 3, rng.uniform(20, 60, subjects)
    values = []
    for number in range(measures):
        x = rng.normal(size=(subjects, features)) + rng.normal(size=(subjects, 3)) @ rng.normal(size=(3, features)) / 2
        x[:, : max(1, features // 10)] += effect * patient[:, None]
        x = x * rng.uniform(0.7, 1.4, (3, features))[site] + rng.normal(size=(3, features))[site]
        x = (x + 0.02 * age[:, None] + 10) * rng.uniform(0.5, 2, features) / 1000**number
        if missing:
            x[rng.random(x.shape) < 0.05] = np.nan
        values.append(x)
    # Rows six apart share group and site; with visits, some of them are one person.
    row = np.arange(subjects)
    return Sample(values, patient, np.where(visits & (row < 18) & (row % 6 < 4), row % 6, row), site, age, adjusted)


def combat(x, site, covariates, train):
    """Johnson et al. (2007), a site at a time."""
    sites = np.unique(site[train])
    design = np.column_stack([site[:, None] == sites, covariates]).astype(float)
    beta = np.linalg.lstsq(design[train], x[train])[0]
    sd = np.sqrt(((x - design @ beta)[train] ** 2).mean(axis=0))
    expected = design[train, : len(sites)].mean(axis=0) @ beta[: len(sites)] + covariates @ beta[len(sites) :]
    z, result = (x - expected) / sd, x.copy()
    for code in sites:
        own = z[train][site[train] == code]
        n, g, d = len(own), own.mean(axis=0), own.var(axis=0, ddof=1)
        t2, m, s2 = g.var(ddof=1), d.mean(), d.var(ddof=1)
        a, b = (2 * s2 + m**2) / s2, (m * s2 + m**3) / s2
        for _ in range(50):
            shift = (n * t2 * g + d * g.mean()) / (n * t2 + d)
            d = (((own - shift) ** 2).sum(axis=0) / 2 + b) / (n / 2 + a - 1)
        result[site == code] = ((z - shift) / np.sqrt(d) * sd + expected)[site == code]
    return result


def prepare(x, data, procedure, train, *, centre=False):
    x = np.where(np.isnan(x), np.nanmean(x[train], axis=0), x)
    seen = np.unique(data.site[train])
    if procedure.combat:
        x = combat(x, data.site, data.age[:, None][:, : int(data.adjusted)], train)
    if data.adjusted:
        design = np.column_stack([data.site[:, None] == seen[1:], data.age])
        weights = [1 / (data.person == person).sum() for person in data.person[train]]
        x = x - LinearRegression().fit(design[train], x[train], weights).predict(design)
    x = x - x[train].mean(axis=0)
    if centre and (data.adjusted or procedure.combat):
        new = ~np.isin(data.site, seen)
        x[new] -= x[new].mean(axis=0)
    if procedure.pooled:
        y = data.patient[train]
        squares = sum(((x[train][y == side] - x[train][y == side].mean(axis=0)) ** 2).sum(axis=0) for side in (0, 1))
        x = x / np.sqrt(squares / (len(train) - 2))
    return x


def lda(x, y):
    return LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(x, y)


def classify(x, y, train, rule):
    """Give everyone's log odds, and the least-squares margin that a second LDA takes."""
    if isinstance(rule, Shrinkage):
        means = np.array([x[train][y[train] == side].mean(axis=0) for side in (0, 1)])
        covariance, _ = ledoit_wolf(x[train] - means[y[train].astype(int)], assume_centered=True)
        return (x - means.mean(axis=0)) @ np.linalg.solve(covariance, means[1] - means[0]), None
    if isinstance(rule, TTest):
        z = (
            PCA(np.linalg.matrix_rank(x[train], tol=1e-7 * np.abs(x).max()), svd_solver="full")
            .fit(x[train])
            .transform(x)
        )
        z = z[:, stats.ttest_ind(z[train][y[train]], z[train][~y[train]]).pvalue <= rule.p]
    else:
        z = PCA(rule.count, svd_solver="full").fit(x[train]).transform(x)
    fitted = LinearRegression().fit(z[train], y[train].astype(float)).predict(z)
    midpoint = (fitted[train][y[train]].mean() + fitted[train][~y[train]].mean()) / 2
    return lda(z[train], y[train]).decision_function(z), fitted - midpoint


def scores(data, procedure, held_out):
    """Give the held-out scores of one split."""
    train, y = np.flatnonzero(~held_out), data.patient
    inner = inner_folds(train, data.person, data.site, seed=procedure.seed)
    order = np.concatenate([fold.test for fold in inner])
    outer, out_of_fold = [], []
    for x in data.measures:
        rule = procedure.rule
        prepared = [(prepare(x, data, procedure, fold.train), fold) for fold in inner]

        def inner_margins(rule, prepared=prepared):
            return np.concatenate([classify(z, y, fold.train, rule)[1][fold.test] for z, fold in prepared])

        if rule == "auto":
            most = min(min(np.linalg.matrix_rank(z[f.train], tol=1e-8), len(f.train) - 2) for z, f in prepared)
            accuracy = [balanced_accuracy_score(y[order], inner_margins(Leading(r)) > 0) for r in range(1, most + 1)]
            rule = Leading(1 + int(np.argmax(np.round(accuracy, 10))))
        if len(data.measures) > 1:
            out_of_fold.append(inner_margins(rule))
        outer.append(classify(prepare(x, data, procedure, train, centre=procedure.centre_new_sites), y, train, rule))
    if not out_of_fold:
        return outer[0][0][held_out]
    join = lda(np.transpose(out_of_fold), y[order])
    return join.decision_function(np.transpose([margin for _, margin in outer]))[held_out]
