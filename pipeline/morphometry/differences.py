"""Whether and where the groups' mean shapes differ: Goodall's (1991) F, and a test at each point."""

from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.inference.column_fits import fit_block
from neurocohort.pipeline.inference.linear_model import Estimates, LinearModel
from neurocohort.pipeline.inference.multivariate import f_statistics
from neurocohort.pipeline.inference.permutation import Observed as ObservedColumns
from neurocohort.pipeline.inference.permutation import drawn_statistics
from neurocohort.pipeline.morphometry.procrustes import procrustes_distance


class Observed(NamedTuple):
    f: float
    t: np.ndarray  # (side, point)
    local_t: np.ndarray  # likewise, of the local heights; 0 without any
    statistics: np.ndarray  # (2, side, point): those two as they are held against the draws
    means: np.ndarray  # (2, side, point, axis): of patients and controls, at the cohort's mean confounds

    @property
    def procrustes_distance(self) -> float:
        """Of several sides, the root mean square."""
        return float(np.sqrt(np.mean(procrustes_distance(*self.means) ** 2)))


class ShapeTest:
    """With the points' outward ``normals``, t is of the displacement along them; without, of that in any direction."""

    def __init__(
        self,
        points: np.ndarray,
        model: LinearModel,
        normals: np.ndarray | None = None,
        heights: np.ndarray | None = None,
    ) -> None:
        self._model = model
        self._shape = points.shape[1:]
        families = {"coordinates": points}
        if normals is not None:
            families["outward"] = np.einsum("nspa,spa->nsp", points, normals, dtype=float)
        if heights is not None:
            families["local"] = heights
        self._blocks = {}
        self._observed = {}
        for name, values in families.items():
            columns = values.reshape(len(points), -1)
            fitted = fit_block(model, columns)
            self._blocks[name] = columns, fitted.residuals
            self._observed[name] = ObservedColumns.of(model, [fitted])

    def observed(self) -> Observed:
        coordinates = self._observed["coordinates"]
        f, in_any_direction = self._f_statistics(coordinates.fit.estimates)
        t = np.array([in_any_direction, np.zeros_like(in_any_direction)])
        statistics = t.copy()
        statistics[0] = self._f_statistics(coordinates.corrected_estimates)[1]
        for row, name in enumerate(("outward", "local")):
            if name in self._observed:
                t[row] = self._observed[name].fit.t
                statistics[row] = self._observed[name].statistic

        patients = self._model.by_person(self._model.subjects.patient).mean()
        overall = self._blocks["coordinates"][0].mean(axis=0, dtype=float)
        means = overall + np.outer([1 - patients, -patients], coordinates.difference)
        by_side = (2, *self._shape[:-1])
        point_t, local_t = t.reshape(by_side)
        return Observed(float(f), point_t, local_t, statistics.reshape(by_side), means.reshape(2, *self._shape))

    def null(self, numbers: range) -> np.ndarray:
        """Give (draw, scheme, 3): F, and the largest absolute t and local t."""
        null = np.zeros((len(numbers), len(self._model.schemes), 3))
        for scheme, drawn in enumerate(drawn_statistics(self._model, [self._blocks["coordinates"]], numbers, np.array)):
            f, in_any_direction = self._f_statistics(Estimates(*drawn))
            null[:, scheme, 0] = f
            null[:, scheme, 1] = in_any_direction.max(axis=1)
        for column, name in enumerate(("outward", "local"), 1):
            if name in self._blocks:
                for scheme, t in enumerate(drawn_statistics(self._model, [self._blocks[name]], numbers)):
                    null[:, scheme, column] = np.abs(t).max(axis=1)
        return null

    def _f_statistics(self, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
        return f_statistics(estimates, self._observed["coordinates"].fit.peak, self._shape[-1])
