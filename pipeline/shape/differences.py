"""Whether and where the groups' mean shapes differ: Goodall's (1991) F, and a test at each point."""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.localize.linear_model import LinearModel
from neurocohort.pipeline.shape.procrustes import procrustes_distance

_BATCH_VALUES = 2**22


class Observed(NamedTuple):
    f: float
    t: np.ndarray  # (side, point)
    means: np.ndarray  # (2, side, point, axis): of patients and controls, at the cohort's mean confounds

    @property
    def procrustes_distance(self) -> float:
        """Of several sides, the root mean square."""
        return float(np.sqrt(np.mean(procrustes_distance(*self.means) ** 2)))


class ShapeTest:
    """With the points' outward ``normals``, t is of the displacement along them; without, of that in any direction."""

    def __init__(self, points: np.ndarray, model: LinearModel, normals: np.ndarray | None = None) -> None:
        self._model, self._normals = model, normals
        flat = points.reshape(len(points), -1)
        patients = model.by_person(model.subjects.patient).mean()
        self._residuals = np.empty((len(model.by_person(flat[:, :1])), *points.shape[1:]), dtype=points.dtype)
        self._means = np.empty((2, *points.shape[1:]))
        for part in np.array_split(np.arange(points.shape[2]), 1 + points.size // _BATCH_VALUES):
            shape, values = points[:, :, part].shape[1:], points[:, :, part].reshape(len(points), -1)
            self._residuals[:, :, part] = model.unexplained(model.by_person(values)).reshape(-1, *shape)
            means = values.mean(axis=0, dtype=float) + np.outer([1 - patients, -patients], model.difference(values))
            self._means[:, :, part] = means.reshape(2, *shape)
        self._squares = np.einsum("nspa,nspa->sp", self._residuals, self._residuals, dtype=float)
        if normals is not None:
            outward = np.einsum("nspa,spa->nsp", self._residuals, normals.astype(points.dtype))
            self._outward_squares = np.einsum("nsp,nsp->sp", outward, outward, dtype=float)

    def observed(self) -> Observed:
        f, t = self._statistics(None)
        return Observed(float(f[0]), t[0], self._means)

    def null(self, permutations: range) -> np.ndarray:
        """Give (permutation, 2): F, and the largest absolute t."""
        f, t = self._statistics(permutations)
        return np.column_stack([f, np.abs(t).max(axis=(1, 2))])

    def _statistics(self, permutations: range | None) -> tuple[np.ndarray, np.ndarray]:
        """As ``LinearModel.t``, with the squares summed over a point's axes, or over everything."""
        directions, freedom = self._model.directions(permutations), self._model.freedom
        along = np.tensordot(directions.astype(self._residuals.dtype), self._residuals, 1)
        explained = np.einsum("dkspa,dkspa->dksp", along, along, dtype=float)
        left = np.maximum(self._squares - explained.sum(axis=0), 1e-12 * self._squares + 1e-300)
        f = freedom * explained[0].sum(axis=(1, 2)) / left.sum(axis=(1, 2))
        if self._normals is None:
            return f, np.sqrt(freedom * explained[0] / left)
        outward = np.einsum("dkspa,spa->dksp", along, self._normals)
        left = np.maximum(self._outward_squares - (outward**2).sum(axis=0), 1e-12 * self._squares + 1e-300)
        return f, outward[0] / np.sqrt(left / freedom)
