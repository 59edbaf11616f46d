"""Selection and the three classifiers as plain loops on scikit-learn."""

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.neighbors import KernelDensity, KNeighborsClassifier
from sklearn.svm import SVC

from neurocohort.pipeline.density.classifiers import PARZEN_WIDTHS, SVM_COST, SVM_WIDTHS


def squared_median(values):
    return np.median(pdist(values, "sqeuclidean"))


def mmd_by_pairs(values, patient, person):
    kernel, terms = rbf_kernel(values, gamma=0.5 / squared_median(values)), {0: [], 1: [], 2: []}
    for one in set(person):
        for other in set(person) - {one}:
            patients = int(patient[person == one][0]) + int(patient[person == other][0])
            terms[patients].append(kernel[np.ix_(person == one, person == other)].mean())
    return np.mean(terms[0]) + np.mean(terms[2]) - 2 * np.mean(terms[1])


def passes(values, patient, rng):
    kernel = rbf_kernel(values, gamma=0.5 / squared_median(values)) - np.eye(len(values))
    sides = np.array([patient, *(rng.permutation(patient) for _ in range(199))], dtype=float)
    a, b = patient.sum(), (~patient).sum()
    pp, cc, pc = ((x @ kernel * y).sum(axis=1) for x, y in ((sides, sides), (1 - sides, 1 - sides), (sides, 1 - sides)))
    statistic = pp / (a * (a - 1)) + cc / (b * (b - 1)) - 2 * pc / (a * b)
    return (statistic >= statistic[0]).mean() <= 0.05


def knn(values, patient, test, count=6):
    """Give the share of patients among the neighbours, and whether the nearest is one."""
    machine = KNeighborsClassifier(count, metric="cosine").fit(values, patient)
    nearest = patient[machine.kneighbors(test, return_distance=False)]
    return machine.predict_proba(test)[:, 1], nearest[:, 0]


def _by_least_error(fit, widths, values, patient, person, test):
    weights = 1 / np.bincount(person)[person]
    weights = weights * len(set(person)) / 2 / np.where(patient, weights[patient].sum(), weights[~patient].sum())
    errors, sigmas = [], widths * np.sqrt(squared_median(values))
    for sigma in sigmas:
        wrong = np.zeros(len(values), bool)
        for out in person == np.unique(person)[:, None]:
            wrong[out] = (fit(values[~out], patient[~out], weights[~out], sigma, values[out]) > 0) != patient[out]
        errors.append(round(weights @ wrong, 9))
    return fit(values, patient, weights, sigmas[np.argmin(errors)], test)


def svm(values, patient, person, test):
    def fit(values, patient, weights, sigma, test):
        return SVC(C=SVM_COST, gamma=0.5 / sigma**2).fit(values, patient, weights).decision_function(test)

    return _by_least_error(fit, SVM_WIDTHS, values, patient, person, test)


def parzen(values, patient, person, test):
    def fit(values, patient, weights, sigma, test):
        logs = [
            KernelDensity(bandwidth=sigma, leaf_size=1000)
            .fit(values[side], sample_weight=weights[side])
            .score_samples(test)
            for side in (patient, ~patient)
        ]
        return np.tanh((logs[0] - logs[1]) / 2)

    return _by_least_error(fit, PARZEN_WIDTHS, values, patient, person, test)
