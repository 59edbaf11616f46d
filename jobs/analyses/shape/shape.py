"""The ``shape`` analysis: a point distribution model, how good it is, and how the groups differ in it."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from scipy.stats import ttest_ind

from neurocohort.jobs.analyses.accuracy_test import accuracies_tested, of_test, permutation_test
from neurocohort.jobs.analyses.batches import Batches, compute_batches
from neurocohort.jobs.analyses.classify import result as classified
from neurocohort.jobs.analyses.design import Design
from neurocohort.jobs.analyses.job import Job
from neurocohort.jobs.analyses.shape.exports import export_shape as export
from neurocohort.jobs.analyses.shape.mean_shapes import mean_shape_tasks, p_values
from neurocohort.jobs.analyses.shape.population import Population, gather_population
from neurocohort.jobs.analyses.shape.section import shape_section as section
from neurocohort.jobs.analyses.shape.settings import Shape
from neurocohort.jobs.analyses.shape.summary import shape_methods as methods
from neurocohort.jobs.analyses.shape.summary import shape_summary as summary
from neurocohort.jobs.analyses.sizes import block_width
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.learn.discriminant import Leading, Variance
from neurocohort.pipeline.learn.model import final_choices, fit_final
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.morphometry.model import modes_of
from neurocohort.pipeline.morphometry.model_quality import MOST_SUBJECTS, summed_up, to_points, to_surface, trials_of

__all__ = ["export", "methods", "run", "section", "summary"]

_POINTS = "subject", "side", "vertex", "axis"
# Of what `classify` stores, these would clash with the model's, or repeat the others.
_OF_SWEEPS = "forward_error", "forward_error_sd", "backward_error", "backward_error_sd", "component", "measure_metric"


def run(settings: Shape, job: Job) -> xr.Dataset:
    population = gather_population(settings, job)
    aligned = da.from_delayed(population.shapes.points, population.points.shape, population.points.dtype)
    result = population.result.assign(_model(settings, job, population))
    if job.study.group:
        design = Design.of(settings, job.study, job.participants)
        result = _compared(settings, job, design, population.shapes.points, aligned, result)
    rows = max(1, 2**20 // aligned[0].size)
    by_rows = {"points": population.points, "aligned_points": aligned}
    return result.assign({name: (_POINTS, each.rechunk({0: rows}, method="tasks")) for name, each in by_rows.items()})


def _model(settings: Shape, job: Job, population: Population) -> dict[str, Any]:
    subjects, sides = population.points.shape[:2]
    rows = np.sort(np.random.default_rng(job.study.seed).permutation(population.person.argsort())[:MOST_SUBJECTS])
    lazy = delayed(modes_of)(population.shapes, settings.variance)
    trials = delayed(trials_of)(population.shapes, lazy, population.person, rows, job.study.seed)
    tried = list(np.ndindex(len(rows), sides))
    tasks = [delayed(to_points)(trials, *each) for each in tried]
    for number, side in tried if population.structures else ():
        tasks.append(delayed(to_surface)(trials, number, side, population.structures[rows[number] * sides + side].mask))
    label = f"{job.name}: modes of {subjects * sides:,} shapes"
    modes, counts, *distances = job.workers.compute(label, [lazy, trials.counts, *tasks])
    errors = np.array([summed_up(distances[start : start + len(tried)]) for start in range(0, len(tasks), len(tried))])
    return {
        "mode": np.arange(1, 1 + len(modes.variance)),
        "mode_score": (("subject", "side", "mode"), modes.scores),
        "mode_vector": (("mode", "vertex", "axis"), modes.vectors.astype(population.points.dtype)),
        "mode_sd": ("mode", np.sqrt(modes.variance)),
        "explained_variance_ratio": ("mode", modes.explained),
        "compactness": ("mode", modes.variance.cumsum() / len(modes.vectors[0])),
        "modes": counts,
        "against": ["points", "surface"][: len(errors)],
        "generalization": (("against", "modes"), errors[:, 0]),
        "model_specificity": (("against", "modes"), errors[:, 1]),
    }


def _compared(
    settings: Shape, job: Job, design: Design, points: Delayed, aligned: da.Array, result: xr.Dataset
) -> xr.Dataset:
    """Fisher's direction is found in the modes of each training set, with both sides of a subject side by side."""
    rule: Any = Leading(settings.components) if isinstance(settings.components, int) else "auto"
    rule = Variance(settings.variance) if settings.components == "variance" else rule
    procedure = Procedure(rule, centre_new_sites=design.by_site, seed=design.seed, out_of_fold=design.out_of_fold)
    subjects, linear = design.subjects, LinearModel(design.subjects, design.seed)
    values = aligned.reshape(len(aligned), -1).rechunk((-1, block_width(len(aligned))), method="tasks")
    features, splits = [Features(job.workers.client.persist(values))], design.splits()
    observed, null = mean_shape_tasks(points, linear, settings.permutations, result)
    stages = {
        "splits": Batches(cross_validate(features, subjects, procedure, splits.held_out), ["permutations"]),
        "choices": Batches(final_choices(features, subjects, procedure), ["permutations", "splits"]),
        "permutations": Batches(permutation_test(features, procedure, design)),
        "mean shapes": Batches(null, ["splits", "components", "variance", "decision_threshold"]),
    }
    label = f"{len(splits.repeat):,} splits, {settings.permutations:,} permutations"
    done = compute_batches(job, label, {**stages, "observed": observed})
    scores, found = validation(done["splits"]), done["observed"]
    if not scores.components.any():
        raise DataError("has nothing to classify by: the shapes do not vary once they are adjusted.")
    with job.workers.stage(f"{job.name}: final model"):
        model = fit_final(features, subjects, procedure, validation(done["choices"]))
    test = of_test(accuracies_tested(done["permutations"], design))
    test["accuracy_p_value"] = test.pop("p_value")
    p, p_fwe, null_f = p_values(found, done["mean shapes"])
    test |= {"null_f": ("permutation", null_f)} if settings.permutations else {}
    score, weight = model.apparent_score, model.measures[0].weight
    spread = score.std(ddof=1) or 1
    result = result.merge(classified.of_splits(design, splits, scores).drop_vars(_OF_SWEEPS), combine_attrs="override")
    result = result.assign(
        p_value=p,
        goodall_f=found.f,
        procrustes_distance=found.procrustes_distance,
        group_mean=(("cohort", *_POINTS[1:]), found.means),
        cohort=["patient", "control"],
        t=(_POINTS[1:3], found.t),
        p_fwe=(_POINTS[1:3], p_fwe),
        discriminant=(_POINTS[1:], (weight * spread / (weight @ weight or 1)).reshape(aligned.shape[1:])),
        pattern=(_POINTS[1:], (model.patterns[0] / spread).reshape(aligned.shape[1:])),
        apparent_score=("subject", score),
        apparent_p_value=ttest_ind(score[design.patient], score[~design.patient]).pvalue,
        **test,
        **_volumes(linear, result),
    )
    return result.assign_attrs(design.attrs() | linear.attrs)


def _volumes(model: LinearModel, result: xr.Dataset) -> dict[str, Any]:
    """Compare the logarithms, as ventricles' volumes have a long tail."""
    if "volume" not in result:
        return {}
    logs = np.log(result["volume"].values)
    return {
        "volume_ratio": ("side", np.exp(model.difference(logs))),
        "volume_p_value": ("side", model.p(model.t(model.residuals(logs))[0])),
    }
