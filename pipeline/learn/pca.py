"""Principal components of a whole cohort, through dask-ml or, for a large one, from its Gram matrix."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.learn.cleaning import fill, training_means
from neurocohort.pipeline.learn.discriminant import Spectrum, count_components
from neurocohort.pipeline.learn.eigen import LARGE_COHORT
from neurocohort.pipeline.learn.gram import shared_gram
from neurocohort.pipeline.learn.procedure import Features


class Components(NamedTuple):
    explained_variance_ratio: np.ndarray
    scores: np.ndarray  # (subject, component)
    loadings: da.Array  # (component, feature), of unit length


def decompose(
    centred: da.Array, count: int | None = None, gram: Callable[[], Delayed] | None = None
) -> tuple[Spectrum, float]:
    """Find the leading components of (subject, feature), exactly; also give the total sum of squares.

    The SVD is of the transpose, which is tall, so only vectors over the subjects come back from the workers.
    dask-ml's PCA class would fetch every loading, and its default solver is inexact on wide data.
    That SVD holds several subject-by-subject matrices for each block, so a large cohort goes by its ``gram``.
    """
    subjects, features = centred.shape
    count = min(subjects - 1, features, count or subjects)
    if subjects > LARGE_COHORT:
        return delayed(_of_gram)(shared_gram(Features(centred, gram=gram)), features, count).compute(
            optimize_graph=False
        )

    from dask_ml.decomposition import TruncatedSVD

    tall = centred.T.rechunk(-1) if features <= subjects else centred.T
    svd = TruncatedSVD(count, algorithm="tsqr", compute=False).fit(tall)
    # Unfused, the blocks keep one meaning under their keys for the later passes over them.
    singular, vectors, total = dask.compute(
        svd.singular_values_, svd.components_, (centred**2).sum(), optimize_graph=False
    )
    rank = count_components(singular**2, total, subjects=subjects)
    return Spectrum(singular[:rank] ** 2, vectors[:rank].T, np.empty((0, rank)), features), float(total)


def _of_gram(gram: np.ndarray, features: int, count: int) -> tuple[Spectrum, float]:
    values, train, test, _ = Spectrum.of_gram(gram, gram[:0], features=features, total=gram.trace(), count=count)
    return Spectrum(values[:count], train[:, :count], test[:, :count], features), float(gram.trace())


def cohort_pca(measures: Sequence[Features], count: int) -> Components:
    """Decompose one measure, or several side by side, each then scaled to the same total variance.

    Each component's sign makes its largest score positive.
    """
    parts = [features.values.map_blocks(_centred, dtype=float) for features in measures]
    if len(parts) > 1:
        totals = dask.compute(*((part**2).sum() for part in parts))
        parts = [part * np.sqrt((len(part) - 1) / (total or 1)) for part, total in zip(parts, totals, strict=True)]
    centred = da.concatenate(parts, axis=1)
    spectrum, total = decompose(centred, count, measures[0].gram if len(measures) == 1 else None)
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


def _centred(block: np.ndarray) -> np.ndarray:
    filled = fill(block, training_means(block, np.arange(len(block))))
    # Taking a subject away first leaves a constant feature at exactly 0.
    shifted = filled - filled[0]
    return shifted - shifted.mean(axis=0)
