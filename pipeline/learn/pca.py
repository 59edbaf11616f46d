"""Principal components of a whole cohort, through dask-ml or, for a large one, from its Gram matrix."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.adjusted import Trial
from neurocohort.pipeline.learn.cleaning import impute, training_means
from neurocohort.pipeline.learn.discriminant import Leading, Spectrum, count_components
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.solvers import Solver
from neurocohort.pipeline.learn.trials import Plan, over_trials
from neurocohort.pipeline.learn.ways import is_large


class Components(NamedTuple):
    explained_variance_ratio: np.ndarray
    scores: np.ndarray  # (subject, component)
    loadings: da.Array  # (component, feature), of unit length


def decompose(centred: da.Array, count: int | None = None) -> tuple[Spectrum, float]:
    """Find the leading components of (subject, feature), exactly; also give the total sum of squares.

    The SVD is of the transpose, which is tall, so only vectors over the subjects come back from the workers.
    dask-ml's PCA class would fetch every loading, and its default solver is inexact on wide data.
    """
    subjects, features = centred.shape
    count = min(subjects - 1, features, count or subjects)

    from dask_ml.decomposition import TruncatedSVD

    tall = centred.T.rechunk(-1) if features <= subjects else centred.T
    svd = TruncatedSVD(count, algorithm="tsqr", compute=False).fit(tall)
    # Unfused, the blocks keep one meaning under their keys for the later passes over them.
    singular, vectors, total = dask.compute(
        svd.singular_values_, svd.components_, (centred**2).sum(), optimize_graph=False
    )
    rank = count_components(singular**2, total, subjects=subjects)
    return Spectrum(singular[:rank] ** 2, vectors[:rank].T, np.empty((0, rank)), features), float(total)


def _decompose_large(features: Features, count: int) -> tuple[Spectrum, float]:
    """That SVD holds several subject-by-subject matrices for each block, so a large cohort goes as its splits do."""
    rows, width = features.values.shape
    nobody, count = np.zeros((1, rows), dtype=bool), min(count, rows - 1, width)
    subjects = Subjects(nobody[0], np.arange(rows), np.zeros(rows, dtype=int), Confounds.encode({}, rows))
    plan = Plan.of([features], subjects, Procedure(Leading(count)), nobody, nobody)
    ((values, vectors, total),) = dask.compute(
        *over_trials(partial(_leading, count), plan, [features]), optimize_graph=False
    )
    return Spectrum(values[0], vectors[0], vectors[0, :0], width), float(total[0])


def _leading(count: int, plan: Plan, trial: Trial, solvers: list[Solver]) -> tuple[np.ndarray, ...]:
    (spectrum,) = solvers[0].spectra([0], count)
    return spectrum.eigenvalues[:count], spectrum.train[:, :count], np.array(solvers[0].trace())


def cohort_pca(measures: Sequence[Features], count: int, *, standardize: bool = False) -> Components:
    """Decompose one measure, or several side by side, each then scaled to the same total variance.

    ``standardize`` first gives each feature an SD of 1. Each component's sign makes its largest score positive.
    """
    parts = [features.values.map_blocks(_centred, dtype=float) for features in measures]
    if standardize:
        parts = [part.map_blocks(_unit_variance, dtype=float) for part in parts]
    if len(parts) > 1:
        totals = dask.compute(*((part**2).sum() for part in parts))
        parts = [part * np.sqrt((len(part) - 1) / (total or 1)) for part, total in zip(parts, totals, strict=True)]
    centred = da.concatenate(parts, axis=1)
    if is_large(len(centred)):
        is_plain = len(measures) == 1 and not measures[0].has_missing and not standardize
        spectrum, total = _decompose_large(measures[0] if is_plain else Features(centred), count)
    else:
        spectrum, total = decompose(centred, count)
    if not spectrum.eigenvalues.size:
        raise DataError("has no feature that varies between the subjects.")
    vectors, singular = spectrum.train, np.sqrt(spectrum.eigenvalues)
    vectors = vectors * np.sign(np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], axis=0))
    loadings = project(centred, (vectors / singular).T)
    return Components(spectrum.eigenvalues / total, vectors * singular, loadings)


def project(values: da.Array, rows: np.ndarray) -> da.Array:
    """Give ``rows @ values``: combinations of the subjects, a block of features at a time."""
    return da.blockwise(
        np.matmul, "rf", da.from_array(rows, chunks=-1), "rs", values, "sf", concatenate=True, dtype=float
    )


def _unit_variance(centred: np.ndarray) -> np.ndarray:
    sd = centred.std(axis=0)
    return np.asarray(centred / np.where(sd > 0, sd, 1))


def _centred(block: np.ndarray) -> np.ndarray:
    imputed = impute(block, training_means(block, np.arange(len(block))))
    # Taking a subject away first leaves a constant feature at exactly 0.
    shifted = imputed - imputed[0]
    return shifted - shifted.mean(axis=0)
