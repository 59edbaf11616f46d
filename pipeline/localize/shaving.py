"""Shaving (Caan et al. 2006): fit, drop small clusters, drop the quarter with the smallest weights, and repeat."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from neurocohort.pipeline.inference.balance import standardized
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.score_differences import product_sums, studentized
from neurocohort.pipeline.learn.splits import INNER_FOLDS
from neurocohort.pipeline.learn.trials import gather
from neurocohort.pipeline.localize.batches import in_batches
from neurocohort.pipeline.localize.regions import MOST_FOR_LDA, gram_of_means
from neurocohort.pipeline.localize.training import (
    Training,
    cross_validated_error,
    error_of,
    error_rate_of,
    self_thresholded,
)
from neurocohort.pipeline.localize.voxel_sets import LazyVoxels, VoxelSet

KEPT_PROPORTION = 0.75
STABLE_ABOVE = 0.9


class Step(NamedTuple):
    kept: VoxelSet
    weight: np.ndarray  # at the kept voxels
    in_cluster: np.ndarray  # which of them lie in clusters of the minimum size
    margin: np.ndarray  # (subject,)

    def without_gram(self) -> "Step":
        """In a large cohort, the Gram matrices of all steps would not fit in memory."""
        return self._replace(kept=replace(self.kept, gram=np.empty((0, 0))))


class Nested(NamedTuple):
    """What shaving anew in each training set gave; the first axis is the split."""

    error: np.ndarray  # (step,)
    stop: np.ndarray
    score: np.ndarray  # (subject,) at the stopping step; NaN in training
    stopped_error: np.ndarray
    region_error: np.ndarray
    moments: np.ndarray  # (power, group, step), of the held-out margins
    error_rate: np.ndarray  # (step,); the errors above are balanced
    region_error_rate: np.ndarray

    @classmethod
    def of(cls, batches: Sequence[tuple[np.ndarray, ...]]) -> "Nested":
        return cls(*gather(batches))

    @property
    def stopped_error_rate(self) -> np.ndarray:
        return np.asarray(self.error_rate[np.arange(len(self.stop)), self.stop])

    @property
    def separation(self) -> np.ndarray:
        return _separation(self.moments.sum(axis=0))


class Path(NamedTuple):
    """The shaving of the whole cohort, step by step."""

    components: int
    voxels: list[np.ndarray]
    weights: list[np.ndarray]
    with_clusters: int  # so many steps have a cluster of the minimum size: all, or all but the last
    apparent_error: np.ndarray


@dataclass(frozen=True)
class Shaving:
    """``components`` and the fraction to ``stop`` at are chosen in each training set if they are None."""

    subjects: Subjects
    components: int | None
    min_size: int
    stop: float | None = None
    seed: int = 0
    out_of_fold: bool = False  # whether inner folds place the decision threshold

    def steps(self, voxels: VoxelSet, training: Training, components: int) -> Iterator[Step]:
        """Yield the fit to all voxels, then to each smaller set until none is left."""
        voxels = voxels.among(training.rows)
        while len(voxels):
            weight, products = voxels.weigh(training.fit(voxels.gram, components).dual)
            in_cluster = voxels.in_clusters(weight, self.min_size)
            yield Step(voxels, weight, in_cluster, training.margins(products))
            voxels = voxels.keep(_largest(np.abs(weight) * in_cluster, int(KEPT_PROPORTION * in_cluster.sum())))

    def nested(self, voxels: LazyVoxels, held_out: np.ndarray) -> list[Delayed]:
        """Give a task per batch of splits, for ``Nested.of``."""
        passes = 1 + INNER_FOLDS * (self.stop is None or self.out_of_fold)
        return [voxels.task(self._splits, rows) for rows in in_batches(held_out, voxels.shape, passes=passes)]

    def path(self, voxels: LazyVoxels, held_out: np.ndarray) -> Delayed:
        return voxels.task(self._path, held_out)

    def test(self, voxels: LazyVoxels, labels: np.ndarray) -> list[Delayed]:
        """Give a task per batch of labellings, as (labelling, 3).

        The first is the held-out balanced accuracy, averaged over the steps; the others are the scores' differences in
        mean and in spread. Each labelling shaves the five training sets of one cross-validation. No step is chosen, so
        no inner fold is shaved.
        """
        return [voxels.task(self._test, rows) for rows in in_batches(labels, voxels.shape, passes=INNER_FOLDS)]

    def stopping_step(self, sizes: Sequence[int], separation: np.ndarray, rows: np.ndarray) -> int:
        """Choose among the first steps, given their numbers of voxels and how they separate these subjects.

        Unless a fraction is set, that is the last step within one standard error of the best. The least error
        would not do: on a flat curve it is luck and often leaves most of the brain, and at zero it tells nothing.
        """
        if len(sizes) < 2:
            return 0
        if self.stop is not None:
            return int(np.abs(np.log(np.divide(sizes, sizes[0]) / self.stop)).argmin())
        unit, patient = self.subjects.unit[rows], self.subjects.patient[rows]
        counts = np.array([len(np.unique(unit[side])) for side in (patient, ~patient)])
        best = separation[: len(sizes)].max()
        standard_error = math.sqrt((1 / counts).sum() + best**2 / (2 * counts.sum()))
        return int(np.flatnonzero(separation[: len(sizes)] >= best - standard_error)[-1])

    def jackknife(self, voxels: LazyVoxels, components: int, step: int, clusters: np.ndarray) -> list[Delayed]:
        """Shave without each person in turn, to ``step`` or the last with a cluster. ``stability`` sums them up.

        ``clusters`` has the number of the cohort's cluster at each voxel, negated where the weights are negative.
        """
        inside = np.flatnonzero(clusters)
        return [
            voxels.task(self._leave_out, persons, components, step, inside, clusters[inside])
            for persons in in_batches(np.unique(self.subjects.person), voxels.shape, passes=1)
        ]

    def _components(self, voxels: VoxelSet, training: Training) -> int:
        return self.components or training.choose_components(voxels.gram, self.seed, out_of_fold=self.out_of_fold)

    def _margins(self, steps: Iterator[Step] | Sequence[Step], voxels: VoxelSet) -> np.ndarray:
        """Give (step, subject), with 0 at the steps at which nothing is left."""
        margins = np.zeros((2 + int(math.log(len(voxels), 1 / KEPT_PROPORTION)), len(self.subjects.patient)))
        for row, step in zip(margins, steps, strict=False):
            row[:] = step.margin
        return margins

    def _splits(self, voxels: VoxelSet, held_out: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(map(np.array, zip(*(self._split(voxels, row) for row in held_out), strict=True)))

    def _split(self, voxels: VoxelSet, held_out: np.ndarray) -> Nested:
        training, patient = Training.without(self.subjects, held_out), self.subjects.patient
        components = self._components(voxels, training)
        folds = training.inner(self.seed) if self.stop is None or self.out_of_fold else []
        paths = {
            each: [step.without_gram() for step in self.steps(voxels, each, components)] for each in (training, *folds)
        }
        steps = paths[training]
        margins = self._margins(steps, voxels)
        inner = np.zeros(margins.shape)
        if folds:
            fits = ((fold, self._margins(paths[fold], voxels)) for fold in folds)
            inner = training.out_of_fold(fits, uncut=self.out_of_fold)
        sizes = [len(step.kept) for step in steps if step.in_cluster.any()]
        stop = self.stopping_step(sizes, _separation(_moments(inner, patient, ~held_out)), training.rows)
        of_regions = self._by_regions(steps[stop], training)[None]
        if self.out_of_fold:
            untuned = training.untuned(voxels.gram, self.seed)
            margins = training.recut(margins, inner, untuned)
            fits = ((fold, self._by_regions(paths[fold][: stop + 1][-1], fold)[None]) for fold in folds)
            of_regions = training.recut(of_regions, training.out_of_fold(fits), untuned)
        error, score = error_of(margins, patient, held_out), np.where(held_out, margins[stop], np.nan)
        region_error = error_of(of_regions[0], patient, held_out)
        moments = _moments(margins, patient, held_out)
        rates = (error_rate_of(each, patient, held_out) for each in (margins, of_regions[0]))
        return Nested(error, np.array(stop), score, error[stop], region_error, moments, *rates)

    def _test(self, voxels: VoxelSet, labels: np.ndarray) -> np.ndarray:
        labelled = (replace(self, subjects=replace(self.subjects, patient=row)) for row in labels)
        return np.array([shaving._statistics(voxels) for shaving in labelled])

    def _statistics(self, voxels: VoxelSet) -> np.ndarray:
        def shave(fold: Training) -> np.ndarray:
            return self._margins(self.steps(voxels, fold, self._components(voxels, fold)), voxels)

        everyone = np.arange(len(voxels.gram))
        whole = Training(self.subjects, everyone)
        margins = whole.out_of_fold((fold, shave(fold)) for fold in whole.inner(self.seed))
        basis, fitted = self.subjects.confounds.regression(everyone)
        unexplained = self.subjects.patient - basis @ (self.subjects.patient @ fitted)
        score = standardized(margins.T).mean(axis=1)
        error = error_of(self_thresholded(margins, self.subjects, everyone), self.subjects.patient, everyone)
        return np.r_[1 - error.mean(), studentized(product_sums(score, unexplained))]

    def _by_regions(self, step: Step, training: Training) -> np.ndarray:
        """Give the margins of LDA on the means of a step's strongest clusters."""
        clusters = step.kept.neighbours.clusters(step.kept.voxels, step.weight, self.min_size)
        means = [step.kept.mean(clusters == number + 1) for number in range(min(clusters.max(), MOST_FOR_LDA))]
        gram = gram_of_means(np.reshape(means, (len(means), len(step.margin))).T)
        return training.fit(gram, MOST_FOR_LDA).margin

    def _path(self, voxels: VoxelSet, held_out: np.ndarray) -> Path:
        everyone = Training(self.subjects, np.arange(len(voxels.gram)))
        components = self._components(voxels, everyone)
        steps, errors = [], []
        for step in self.steps(voxels, everyone, components):
            errors.append(
                cross_validated_error(
                    [step.kept.gram], self.subjects, held_out, components, out_of_fold=self.out_of_fold
                )
            )
            steps.append(step.without_gram())
        return Path(
            components,
            [step.kept.voxels for step in steps],
            [step.weight.astype(np.float32) for step in steps],
            sum(bool(step.in_cluster.any()) for step in steps),
            np.concatenate(errors),
        )

    def _leave_out(
        self,
        voxels: VoxelSet,
        persons: np.ndarray,
        components: int,
        step: int,
        inside: np.ndarray,
        clusters: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.bincount(np.abs(clusters))[1:]
        by_voxel, by_cluster = np.zeros((2, len(voxels)), dtype=np.int32), np.zeros(len(sizes), dtype=int)
        for person in persons:
            steps = self.steps(voxels, Training.without(self.subjects, self.subjects.person == person), components)
            for last in [each.without_gram() for each in islice(steps, step + 1) if each.in_cluster.any()][-1:]:
                sign, in_cluster = np.zeros((2, len(voxels)))
                sign[last.kept.voxels], in_cluster[last.kept.voxels] = np.sign(last.weight), last.in_cluster
                by_voxel += [sign * in_cluster > 0, sign * in_cluster < 0]
                agrees = sign[inside] * clusters > 0
                kept, shared = (np.bincount(np.abs(clusters), agrees * each)[1:] for each in (1, in_cluster[inside]))
                by_cluster += (shared > 0) | (2 * kept >= sizes)
        return by_voxel, by_cluster


def stability(batches: Sequence[tuple[np.ndarray, np.ndarray]], persons: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the proportion of the fits in which each voxel lies in a cluster, and in which each cluster is present.

    It is if a cluster overlaps it, as which part of a region is left is luck; or if half of it is kept, as it may
    have just fallen below the minimum size. Only fits that agree on the sign count together.
    """
    by_voxel, by_cluster = (np.sum(counts, axis=0) / persons for counts in zip(*batches, strict=True))
    return by_voxel.max(axis=0), by_cluster


def _moments(margins: np.ndarray, patient: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Sum the powers 0, 1 and 2 of margins (step, subject), over each group's chosen subjects."""
    return np.array([np.array([~patient & chosen, patient & chosen]) @ (margins**power).T for power in range(3)])


def _separation(moments: np.ndarray) -> np.ndarray:
    """Give each step's Cohen's d of the margins; 0 where there is no model."""
    counts, sums, squares = moments
    controls, patients = sums / counts
    variance = (squares - sums**2 / counts).sum(axis=0) / counts.sum(axis=0)
    return (patients - controls) / np.sqrt(np.maximum(variance, 1e-12))


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Pick exactly ``count`` values; of equal ones, the first."""
    if not count:
        return np.zeros(len(values), dtype=bool)
    least = np.partition(values, -count)[-count]
    chosen = values > least
    chosen[np.flatnonzero(values == least)[: count - chosen.sum()]] = True
    return chosen
