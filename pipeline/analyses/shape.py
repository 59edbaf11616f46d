"""The ``shape`` analysis: a point distribution model, how good it is, and how the groups differ in it."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed
from scipy.stats import ttest_ind

from neurocohort.pipeline.analyses.core.backend import Batches, FinalFit
from neurocohort.pipeline.analyses.core.interface import analysis
from neurocohort.pipeline.analyses.core.sample import Sample
from neurocohort.pipeline.analyses.core.sizes import block_width
from neurocohort.pipeline.analyses.options.shapes import Shape
from neurocohort.pipeline.analyses.parts import cross_validation as classified
from neurocohort.pipeline.analyses.parts.accuracy_test import (
    TEST_VARIABLES,
    permutation_test,
    tested_variables,
)
from neurocohort.pipeline.analyses.parts.cross_validation import SPLIT_VARIABLES
from neurocohort.pipeline.analyses.parts.mean_shapes import mean_shape_tasks, p_values
from neurocohort.pipeline.analyses.parts.population import STRUCTURE_VARIABLES, Population, gather_population
from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.permutation import observe
from neurocohort.pipeline.learn.calibration import calibrate
from neurocohort.pipeline.learn.discriminant import Leading, Variance
from neurocohort.pipeline.learn.model import final_choices, fit_final
from neurocohort.pipeline.learn.procedure import Features, Procedure
from neurocohort.pipeline.learn.resample import cross_validate, validation
from neurocohort.pipeline.morphometry.mesh import unit
from neurocohort.pipeline.morphometry.model import modes_of
from neurocohort.pipeline.morphometry.model_quality import MOST_SUBJECTS, summed_up, to_points, to_surface, trials_of

_POINTS = "subject", "side", "vertex", "axis"
# Of what `classify` stores, these would clash with the model's, or repeat the others.
_OF_SWEEPS = "forward_error", "forward_error_sd", "backward_error", "backward_error_sd", "component", "measure_metric"


VARIABLES = {
    "points": ("subject, side, vertex, axis", "Corresponding points in the subject's own world, unmirrored"),
    "aligned_points": ("subject, side, vertex, axis", "The same in the frame of the mean shape"),
    **STRUCTURE_VARIABLES,
    "centroid_size": ("subject, side", "Of landmarks: the root of their summed squares about their mean"),
    "mode_vector": ("mode, vertex, axis", "Principal component of all sides together, of unit length"),
    "mode_score": ("subject, side, mode", "The aligned shape less the mean, projected on it"),
    "mode_sd": ("mode", "SD of those scores"),
    "explained_variance_ratio": ("mode", "Proportion of the total variance"),
    "compactness": ("mode", "Summed variance up to this mode, for each point"),
    "generalization": ("against, modes", "Error of a left-out person's shape, rebuilt from so many modes"),
    "model_specificity": ("against, modes", "Distance of a random shape from the nearest real one"),
    "group_mean": ("cohort, side, vertex, axis", "Each group's mean shape, adjusted"),
    "procrustes_distance": ("", "Full Procrustes distance between those, blind to size; RMS over the sides"),
    "goodall_f": ("", "Goodall's F, with robust variances"),
    "p_value": ("", "Its permutation p; NaN with `permutations: 0`, as is each p from permutations"),
    "null_f": ("permutation", "Null distribution of F"),
    "t": ("side, vertex", "t of patients minus controls, outwards; at a landmark, the root of its F"),
    "p_fwe": ("side, vertex", "Its family-wise p, over all sides"),
    "local_t": ("side, vertex", "t of how far the vertex stands out from its neighbourhood, adjusted for volume"),
    "local_p_fwe": ("side, vertex", "Its family-wise p, over all sides"),
    "local_p_value": ("", "The least of those"),
    "volume_ratio": ("side", "Patients' geometric mean volume over controls', adjusted"),
    "volume_p_value": ("side", "Its two-sided p from the t distribution, uncorrected"),
    **SPLIT_VARIABLES,
    "accuracy_p_value": ("", "Permutation p of the balanced accuracy"),
    **TEST_VARIABLES,
    "discriminant": ("side, vertex, axis", "Fisher's direction in all subjects, as long as one SD along it"),
    "discriminant_distance": ("side, vertex", "Distance between the groups' means, once both are projected on that"),
    "pattern": ("side, vertex, axis", "The change of shape associated with one SD of its score"),
    "apparent_score": ("subject", "That score of the subjects who shaped it"),
    "apparent_p_value": ("", "The t-test of those scores, which is tiny on noise too"),
}


@analysis(Shape, VARIABLES)
def shape(sample: Sample, options: Shape) -> xr.Dataset:
    """Model a structure's shape and, if there are groups, test how they differ in it.

    Takes landmarks along ``(subject, landmark, axis)``, or label maps whose ``attrs`` have the keys of a `labels`
    input: ``left`` and ``right``, or ``labels``.

    >>> from neurocohort.pipeline.simulate.examples import example_cohort
    >>> cohort = example_cohort()[["group"]]
    >>> points = np.random.default_rng(0).normal([[0, 0], [9, 0], [9, 9], [0, 9]], 0.3, (48, 4, 2))
    >>> points[cohort.group == "patient", 2] += 2
    >>> cohort["corners"] = ("subject", "landmark", "axis"), points
    >>> float(shape(cohort, permutations=99).p_value)
    0.01
    """
    population = gather_population(sample, options)
    aligned = da.from_delayed(population.shapes.points, population.points.shape, population.points.dtype)
    result = population.result.assign(_model(sample, options, population))
    if sample.labels.patient is not None:
        result = _compared(sample, options, population, aligned, result)
    rows = max(1, 2**20 // aligned[0].size)
    by_rows = {"points": population.points, "aligned_points": aligned}
    return result.assign({name: (_POINTS, each.rechunk({0: rows}, method="tasks")) for name, each in by_rows.items()})


def _model(sample: Sample, options: Shape, population: Population) -> dict[str, Any]:
    subjects, sides = population.points.shape[:2]
    rows = np.sort(np.random.default_rng(sample.seed).permutation(population.person.argsort())[:MOST_SUBJECTS])
    lazy = own = delayed(modes_of)(population.modelled, options.variance)
    if options.shared_model:
        own = delayed(modes_of)(population.shapes, options.variance)
    trials = delayed(trials_of)(population.shapes, own, population.person, rows, sample.seed)
    tried = list(np.ndindex(len(rows), sides))
    tasks = [delayed(to_points)(trials, *each) for each in tried]
    for number, side in tried if population.structures else ():
        tasks.append(delayed(to_surface)(trials, number, side, population.structures[rows[number] * sides + side].mask))
    label = f"modes of {subjects * sides:,} shapes"
    modes, counts, *distances = sample.backend.compute(label, [lazy, trials.counts, *tasks])
    errors = np.array([summed_up(distances[start : start + len(tried)]) for start in range(0, len(tasks), len(tried))])
    return {
        "mode": np.arange(1, 1 + len(modes.variance)),
        "mode_score": (("subject", "side", "mode"), modes.scores[population.rows]),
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
    sample: Sample, options: Shape, population: Population, aligned: da.Array, result: xr.Dataset
) -> xr.Dataset:
    """Fisher's direction is found in the modes of each training set, with both sides of a subject side by side."""
    design = sample.design
    rule: Any = Leading(options.components) if isinstance(options.components, int) else "auto"
    rule = Variance(options.variance) if options.components == "variance" else rule
    procedure = Procedure(rule, centre_new_sites=design.by_site, seed=design.seed, out_of_fold=design.out_of_fold)
    subjects, linear = design.subjects, LinearModel(design.subjects, design.seed)
    values = aligned.reshape(len(aligned), -1).rechunk((-1, block_width(len(aligned))), method="tasks")
    features, splits = [Features(sample.backend.persist(values)[0])], design.splits()
    observed, null = mean_shape_tasks(
        population.shapes.points, linear, options.permutations, result, options.local_scale
    )
    stages = {
        "splits": Batches(cross_validate(features, subjects, procedure, splits.held_out), ["permutations"]),
        "choices": Batches(final_choices(features, subjects, procedure), ["permutations", "splits"]),
        "permutations": Batches(permutation_test(features, procedure, design)),
        "mean shapes": Batches(null, ["splits", "components", "variance", "decision_threshold"]),
    }
    label = f"{len(splits.repeat):,} splits, {options.permutations:,} permutations"
    done = sample.backend.batches(label, {**stages, "observed": observed})
    scores, found = validation(done["splits"]), done["observed"]
    if not scores.components.any():
        raise DataError("has nothing to classify by: the shapes do not vary once they are adjusted.")
    with sample.backend.stage("final model"):
        model = fit_final(features, subjects, procedure, validation(done["choices"]))
    test = tested_variables(done["permutations"], design)
    test["accuracy_p_value"] = test.pop("p_value")
    calibration = calibrate(scores.score / scores.scale[:, None], design.patient, design.person)
    tested = test["accuracy_p_value"] if options.permutations else None
    # It cannot be fitted without anyone: the mean shape that it aligns to, less that of the rest, would be theirs.
    sample.backend.keep_model(FinalFit(design, (population.recipe, model), calibration), tested)
    p, p_fwe, local_p, null_f = p_values(found, done["mean shapes"])
    test |= {"null_f": ("permutation", null_f)} if options.permutations else {}
    if options.local_scale and "faces" in result:
        test |= {"local_t": (_POINTS[1:3], found.local_t), "local_p_fwe": (_POINTS[1:3], local_p)}
        test["local_p_value"] = local_p.min()
    score, weight = model.apparent_score, model.measures[0].weight
    spread = score.std(ddof=1) or 1
    along = unit(weight).reshape(aligned.shape[1:])
    apart = np.linalg.norm(along * np.vdot(along, np.subtract(*found.means)), axis=-1)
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
        discriminant_distance=(_POINTS[1:3], apart),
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
    logs = observe(model, np.log(result["volume"].values))
    return {
        "volume_ratio": ("side", np.exp(logs.difference)),
        "volume_p_value": ("side", model.p(logs.statistic)),
    }
