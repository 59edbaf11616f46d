"""One measure in one split: its training sets' components, or their ridge, by each of the ``ways``."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from neurocohort.pipeline.learn.adjusted import Products, Trial
from neurocohort.pipeline.learn.cleaning import Scatter, combat_sums, prepared
from neurocohort.pipeline.learn.closed_form import ClosedForm, Inverses
from neurocohort.pipeline.learn.discriminant import Spectrum, count_components
from neurocohort.pipeline.learn.eigen import leading_eigenpairs
from neurocohort.pipeline.learn.gradients import ConjugateGradients
from neurocohort.pipeline.learn.lanczos import EXACT, ROUGH, Lanczos, converge
from neurocohort.pipeline.learn.large_grams import LargeGram, Whole, resolution_of
from neurocohort.pipeline.learn.ridge import RidgePath


class Solver:
    """Folds go by their number in the trial, where 0 is the split itself."""

    # Gives ridge for a trial with these folds, at one penalty or by default at all. Otherwise it takes components.
    ridge: Callable[[Trial, float | None], RidgePath] | None = None

    def __init__(self, trial: Trial, width: int) -> None:
        self.trial, self.width = trial, width

    def spectra(self, numbers: Sequence[int], count: int | None, *, rough: int = 0) -> list[Spectrum]:
        """Give all components, or at least ``count``; and up to ``rough`` many, as exactly as a choice needs them."""
        return [self._spectrum(number, None if count is None else max(count, rough)) for number in numbers]

    def _spectrum(self, number: int, count: int | None) -> Spectrum:
        raise NotImplementedError

    def gram(self, rows: np.ndarray) -> np.ndarray:
        """Give that of these subjects, as the split prepares them but before its regression."""
        raise NotImplementedError

    def trace(self) -> float:
        """Give that of everyone's ``gram``."""
        raise NotImplementedError


class Given(Solver):
    """For a trial that holds nobody out, and whose components are known."""

    def __init__(self, trial: Trial, spectrum: Spectrum) -> None:
        super().__init__(trial, spectrum.features)
        self._known = spectrum

    def _spectrum(self, number: int, count: int | None) -> Spectrum:
        return self._known


class ByGrams(Solver):
    def __init__(self, trial: Trial, width: int, grams: Sequence[np.ndarray]) -> None:
        super().__init__(trial, width)
        self._grams = grams

    def _spectrum(self, number: int, count: int | None) -> Spectrum:
        gram, (train, test) = self._grams[number], self.trial.folds[number]
        adjusted = self.trial.regressions[number].adjust_gram(gram, train)
        held_out, adjusted = self.trial.centred(number, adjusted[test]), adjusted[train]
        total = gram.diagonal()[train].sum()
        return Spectrum.of_gram(adjusted, held_out, features=self.width, total=total, count=count)

    def gram(self, rows: np.ndarray) -> np.ndarray:
        return self._grams[0][np.ix_(rows, rows)]

    def trace(self) -> float:
        return float(self._grams[0].trace())


class ByCovariance(Solver):
    """For far fewer features than subjects."""

    def __init__(self, trial: Trial, values: np.ndarray) -> None:
        super().__init__(trial, values.shape[1])
        self._values = values

    def _prepared(self, number: int) -> np.ndarray:
        trial, train = self.trial, self.trial.folds[number].train
        values = self._values
        sums = combat_sums(values, trial.subjects, train) if trial.procedure.combat else None
        scatter = None
        if trial.procedure.standardizes:
            scatter = Scatter.of(trial.subjects.confounds, [(train, trial.labels[0])], pooled=trial.procedure.pooled)
        return prepared(values, trial.subjects, train, sums, scatter)

    def _spectrum(self, number: int, count: int | None) -> Spectrum:
        return _of_features(self.trial, number, self._prepared(number), count)

    def gram(self, rows: np.ndarray) -> np.ndarray:
        values = self._prepared(0)[rows]
        return np.asarray(values @ values.T)

    def trace(self) -> float:
        return float(np.square(self._prepared(0)).sum())


def _of_features(trial: Trial, number: int, values: np.ndarray, count: int | None) -> Spectrum:
    (train, test), (basis, fitted), width = trial.folds[number], trial.regressions[number], values.shape[1]
    own = values[train]
    coefficients, total = fitted[train].T @ own, np.vdot(own, own)
    own -= basis[train] @ coefficients
    held_out = trial.centred(number, values[test] - basis[test] @ coefficients)
    squares, axes = leading_eigenpairs(own.T @ own, count and min(count, width))
    rank = count_components(squares, total, subjects=len(train))
    axes = axes[:, :rank] / np.sqrt(squares[:rank])
    return Spectrum(squares[:rank], own @ axes, held_out @ axes, width)


class ByProducts(Solver):
    """For a large cohort. With ``inverses`` ridge has a closed form, and all else is iterated."""

    def __init__(self, trial: Trial, width: int, gram: LargeGram, inverses: Inverses | None = None) -> None:
        super().__init__(trial, width)
        self._gram = gram
        self._sets: dict[int, Lanczos] = {}
        self.ridge = lambda own, penalty: (
            ClosedForm(inverses, own, penalty) if inverses else ConjugateGradients(gram, own, penalty)
        )

    @cached_property
    def _products(self) -> Products:
        return Products(self._gram, self.trial.folds, self.trial.regressions)

    def spectra(self, numbers: Sequence[int], count: int | None, *, rough: int = 0) -> list[Spectrum]:
        assert count is not None
        gram, folds, most = self._gram, self.trial.folds, min(max(count, rough), self.width)
        if not count and 0 not in numbers and (found := self._inherited(numbers, most)):
            return found
        # A model of everyone is fitted only once, and so can afford double precision.
        is_once = isinstance(gram, Whole) and not len(folds[numbers[0]].test)
        if not is_once and (found := self._iterated(numbers, min(count, most), most)):
            return found
        matrix = gram.matrix if isinstance(gram, Whole) else gram.among(np.arange(len(gram.diagonal)))
        return ByGrams(self.trial, self.width, [matrix] * len(folds)).spectra(numbers, most)

    def _converged(self, numbers: Sequence[int], exact: int, most: int) -> dict[int, Lanczos] | None:
        gram, folds = self._gram, self.trial.folds
        least, is_read = resolution_of(gram, folds[0].train) / self._products.scale, not isinstance(gram, Whole)
        sets = self._sets = {
            n: self._sets.get(n)
            or Lanczos(len(folds[n].train), len(folds[n].test), gram.dtype, is_read=is_read, least=least or 1e-30)
            for n in numbers
        }
        is_done = converge(self._products, sets, most, ROUGH) and converge(self._products, sets, exact, EXACT)
        return sets if is_done else None

    def _iterated(self, numbers: Sequence[int], exact: int, most: int) -> list[Spectrum]:
        sets = self._converged(numbers, exact, most) or {}
        found = {number: each.spectrum(most, self._products.scale, self.width) for number, each in sets.items()}
        return [each._replace(test=self.trial.centred(number, each.test)) for number, each in found.items()]

    def _inherited(self, numbers: Sequence[int], most: int) -> list[Spectrum]:
        """Give inner folds' components without a pass over the Gram matrix, from twice as many of the split's own.

        Those have seen the scans that an inner fold holds out, but no label, and nobody whom the split holds out.
        """
        if not (sets := self._converged([0], 0, most)):
            return []
        factors, rest = sets[0].factors(2 * most, self._products.scale)
        values, found = np.zeros((len(self._gram.diagonal), factors.shape[1])), []
        values[self.trial.folds[0].train] = factors
        for number in numbers if factors.size else ():
            squares, train, test, _ = _of_features(self.trial, number, values, most)
            shrunk = test * (squares / (squares + rest))
            found.append(Spectrum(squares[:most] + rest, train[:, :most], shrunk[:, :most], self.width))
        return found

    def gram(self, rows: np.ndarray) -> np.ndarray:
        return self._gram.among(rows)

    def trace(self) -> float:
        return float(self._gram.diagonal.sum())
