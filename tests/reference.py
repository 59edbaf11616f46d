"""The classification procedure written the slow, plain way, for the fast paths to agree with."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from sklearn.covariance import ledoit_wolf
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression
from sklearn.linear_model import Ridge as SklearnRidge
from sklearn.metrics import balanced_accuracy_score

from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.inference.terms import terms_of
from neurocohort.pipeline.learn.discriminant import Leading, Ridge, Shrinkage, TTest
from neurocohort.pipeline.learn.procedure import Features
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.learn.ridge import PENALTIES
from neurocohort.pipeline.learn.splits import inner_folds


@dataclass
class Sample:
    measures: list
    patient: np.ndarray
    person: np.ndarray
    site: np.ndarray
    age: np.ndarray
    adjusted: bool = True
    form: str = "spline"

    @property
    def subjects(self):
        columns = {"site": self.site.astype(str), "age": self.age} if self.adjusted else {}
        terms = terms_of(columns, {"age": self.form}, len(self.site))
        confounds = Confounds.encode(columns, len(self.site), terms).by_person(self.person)
        return Subjects(self.patient, self.person, self.site, confounds)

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


def spline(values, train, freedom=None):
    """Give a basis of the natural cubic splines, without the constant, that goes on in straight lines."""
    freedom = freedom or int(len(values) ** 0.25)
    knots = np.quantile(values[train], np.linspace(0.05, 0.95, freedom + 1))
    curve, inside = CubicSpline(knots, np.eye(freedom + 1)[:, 1:], bc_type="natural"), values.clip(*knots[[0, -1]])
    return curve(inside) + curve(inside, 1) * (values - inside)[:, None]


def design_of(data, train):
    if not data.adjusted:
        return np.empty((len(data.age), 0))
    age = spline(data.age, train) if data.form == "spline" else data.age
    return np.column_stack([site_columns(data.site, train), age])


def impute(x, design, train, weights=None):
    """Fill each column from its own regression, in the training subjects who have it."""
    x, design = x.copy(), np.column_stack([np.zeros(len(x)), design])
    train = np.arange(len(x))[train]
    for column in x.T:
        if (gaps := np.isnan(column)).any():
            known = train[~gaps[train]]
            model = LinearRegression().fit(design[known], column[known], None if weights is None else weights[known])
            column[gaps] = model.predict(design[gaps])
    return x


def site_columns(site, train):
    """A site that training lacks gets its average."""
    columns = (site[:, None] == np.unique(site[train])[1:]) * 1.0
    columns[~np.isin(site, site[train])] = columns[train].mean(axis=0)
    return columns


def prepare(x, data, procedure, train, *, centre=False):
    gaps, seen = np.isnan(x), np.unique(data.site[train])
    by_person = 1 / np.bincount(data.person)[data.person] if data.adjusted else None
    x = impute(x, design_of(data, train), train, by_person)
    if procedure.combat:
        x = combat(x, data.site, spline(data.age, train)[:, : 99 * data.adjusted], train)
        x = impute(np.where(gaps, np.nan, x), design_of(data, train), train, by_person)
    if data.adjusted:
        design = design_of(data, train)
        weights = [1 / (data.person == person).sum() for person in data.person[train]]
        x = x - LinearRegression().fit(design[train], x[train], weights).predict(design)
    x = x - x[train].mean(axis=0)
    if centre and (data.adjusted or procedure.combat):
        new = ~np.isin(data.site, seen)
        x[new] -= x[new].mean(axis=0)
    if procedure.zscore:
        x = x / x[train].std(axis=0)
    if procedure.pooled:
        y = data.patient[train]
        squares = sum(((x[train][y == side] - x[train][y == side].mean(axis=0)) ** 2).sum(axis=0) for side in (0, 1))
        x = x / np.sqrt(squares / (len(train) - 2))
    return x


def lda(x, y):
    """The covariance is over n, as in recent versions of scikit-learn. Earlier ones took n - 2."""
    fitted = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(x, y)
    within = (x - fitted.means_[np.searchsorted(fitted.classes_, y)]) @ fitted.scalings_
    if np.isclose(np.mean(within**2), 1 - 2 / len(x)):
        fitted.coef_, fitted.intercept_ = (each / (1 - 2 / len(x)) for each in (fitted.coef_, fitted.intercept_))
    return fitted


def classify(x, y, train, rule):
    """Give everyone's log odds, and the least-squares margin that a second LDA takes."""
    if isinstance(rule, Shrinkage):
        means = np.array([x[train][y[train] == side].mean(axis=0) for side in (0, 1)])
        covariance, _ = ledoit_wolf(x[train] - means[y[train].astype(int)], assume_centered=True)
        return (x - means.mean(axis=0)) @ np.linalg.solve(covariance, means[1] - means[0]), None
    if isinstance(rule, Ridge):
        fitted = SklearnRidge(rule.penalty).fit(x[train], y[train] * 1.0).predict(x)
        return (fitted - np.mean([fitted[train][y[train] == side].mean() for side in (0, 1)]),) * 2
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


def equal_error_threshold(score, patient):
    controls, patients = score[~patient], score[patient]
    pooled = np.var(np.r_[controls - controls.mean(), patients - patients.mean()])
    low, high = (np.sqrt(each.var() + pooled / len(each)) for each in (controls, patients))
    return controls.mean() + (patients.mean() - controls.mean()) * low / (low + high)


def mean_square(x, train):
    return (x[train] ** 2).sum() / len(train)


def multiples(x, train):
    return PENALTIES * mean_square(x, train)


def powers_of_ten(x, train):
    return 10.0 ** (round(np.log10(mean_square(x, train))) + np.arange(-3, 4))


def likeliest_penalty(x, data, train, penalties):
    """Maximise the normal density of what the confounds leave of the labels, over the penalty and the scale."""
    design = np.column_stack([np.ones(len(x)), design_of(data, train)])[train]
    free = np.linalg.svd(design)[0][:, design.shape[1] :].T
    y, z = free @ data.patient[train], free @ x[train]
    shapes = [z @ z.T + each * np.eye(len(y)) for each in penalties]
    density = [stats.multivariate_normal(cov=k * (y @ np.linalg.solve(k, y)) / len(y)).logpdf(y) for k in shapes]
    return penalties[np.argmax(density)]


def proportions(data, procedure, train):
    """Give everyone their site's proportion of patients among the persons in training, or else the overall one."""
    y, proportion = data.patient, np.full(len(data.patient), np.nan)
    for code in np.unique(data.site[train]) if data.adjusted or procedure.combat else ():
        own = train[data.site[train] == code]
        proportion[data.site == code] = np.average(y[own], weights=1 / np.bincount(data.person)[data.person[own]])
    return y[train].mean() + (np.nan_to_num(proportion - proportion[train].mean()))


def scores(data, procedure, held_out, candidates=multiples):
    """Give the held-out scores of one split."""
    train, y = np.flatnonzero(~held_out), data.patient
    inner = inner_folds(train, data.person, data.site, seed=procedure.seed)
    order, proportion = np.concatenate([fold.test for fold in inner]), proportions(data, procedure, train)
    contrast, outer, out_of_fold, untuned = (y - proportion)[order], [], [], []

    def margins(z, rows, rule):
        log_odds, margin = classify(z, y, rows, rule)
        return (
            each - procedure.out_of_fold * each[rows].mean()
            for each in (log_odds, log_odds if margin is None else margin)
        )

    for x in data.measures:
        rule, whole = procedure.rule, prepare(x, data, procedure, train, centre=procedure.centre_new_sites)
        prepared = [(prepare(x, data, procedure, fold.train), fold) for fold in inner]

        def inner_margins(rule, prepared=prepared):
            return np.concatenate([[*margins(z, fold.train, rule)][1][fold.test] for z, fold in prepared])

        def squared_error(penalty, prepared=prepared):
            fits = [SklearnRidge(penalty).fit(z[f.train], y[f.train] * 1.0).predict(z[f.test]) for z, f in prepared]
            return ((np.concatenate(fits) - y[order]) ** 2).sum()

        if rule == "auto":
            most = min(min(np.linalg.matrix_rank(z[f.train], tol=1e-8), len(f.train) - 2) for z, f in prepared)
            tried = [inner_margins(Leading(r)) for r in range(1, most + 1)]
            merit = [
                m @ contrast / np.linalg.norm(m) if procedure.out_of_fold else balanced_accuracy_score(y[order], m > 0)
                for m in tried
            ]
            rule = Leading(1 + int(np.argmax(np.round(merit, 10))))
        elif isinstance(rule, Ridge) and len(set(data.person)) < len(y):
            rule = Ridge(min(candidates(whole, train), key=squared_error))
        elif isinstance(rule, Ridge):
            rule = Ridge(likeliest_penalty(whole, data, train, candidates(whole, train)))
        if len(data.measures) > 1 or procedure.out_of_fold:
            out_of_fold.append(inner_margins(rule))
            fixed = Ridge(mean_square(prepared[0][0], inner[0].train))
            fixed = Ridge(powers_of_ten(whole, train)[3]) if candidates is powers_of_ten else fixed
            untuned.append(inner_margins(fixed if procedure.rule in ("auto", Ridge()) else rule))
        outer.append([*margins(whole, train, rule)])
    log_odds, margin = np.moveaxis(outer, 0, -1)
    if len(outer) > 1:
        join = lda(np.transpose(out_of_fold), y[order])
        weights, score = join.coef_[0], join.decision_function(margin)
    else:
        weights, score = log_odds.std(axis=0) / margin.std(axis=0), log_odds[:, 0]
    if procedure.out_of_fold:
        own, other, overall = weights @ out_of_fold, np.sum(untuned, axis=0), y[train].mean()
        gaps = np.array([own, other * np.linalg.norm(own) / np.linalg.norm(other)]) @ contrast / (contrast @ contrast)
        score = margin @ weights - own.mean() + gaps[0] * (overall - 0.5) + gaps[1] * (proportion - overall)
    return score[held_out]
