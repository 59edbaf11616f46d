"""What `shape` and `asymmetry` find of a planted bulge, and how often they find something where there is nothing."""

import logging
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.stats import kstest, ttest_ind
from threadpoolctl import threadpool_limits

from benchmarks.label_maps import bulged, heads, read_brain, save, warped, write_study
from benchmarks.measuring import print_table
from neurocohort.jobs import run
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import permutation_p, wider_null
from neurocohort.pipeline.inference.subjects import Subjects
from neurocohort.pipeline.learn.discriminant import Contrast, Spectrum, Variance, fit_discriminant
from neurocohort.pipeline.shape import asymmetry
from neurocohort.pipeline.shape.differences import ShapeTest
from neurocohort.pipeline.shape.mesh import Mesh
from neurocohort.pipeline.shape.model import principal_axes
from neurocohort.pipeline.simulate.ventricles import smooth_field

_ANALYSES = {"shape": {"kind": "shape"}, "sides": {"kind": "asymmetry"}}
_DRAWS, _PERMUTATIONS = 400, 199


def planted(folder: Path, name: str, brains: list) -> list[str]:
    files, places = {}, []
    for number, brain in enumerate(brains):
        labels, place = bulged(brain, 2.0 * (number % 2))
        files[f"{number}"] = save(folder, f"{name}-{number}", labels)
        places.append(place)
    results = run(write_study(folder / name, files, _ANALYSES))
    shape, sides = results["shape"], results["sides"]
    far = np.linalg.norm(shape["points"].values[:, 1] - np.array(places)[:, None], axis=-1).mean(axis=0)
    side, peak = np.unravel_index(shape["t"].values.argmax(), shape["t"].shape)
    found, lopsided = shape["p_fwe"].values < 0.05, sides["p_fwe"].values < 0.05
    return [
        name,
        f"{float(shape['p_value']):.2g}",
        f"{1 - float(shape['error']):.2f}",
        f"{far[peak]:.1f} mm" if side else "other side",
        f"{found[1, far < 12].sum()} of {found.sum()}",
        *(f"{float(sides[key]):.2g}" for key in ("p_value", "angle_p_value")),
        f"{far[sides['t'].values.argmin()]:.1f} mm",
        f"{lopsided[far < 12].sum()} of {lopsided.sum()}",
    ]


def null_p_values(result: xr.Dataset, seed: int) -> list[float]:
    """Deal 8 of the 20 people to the patients, adjust for a covariate that goes with that, and swap sides at random."""
    rng, points = np.random.default_rng(seed), result["aligned_points"].values
    person, patient = np.arange(20), rng.permutation(20) < 8
    subjects = Subjects(patient, person, 0 * person, Confounds.encode({"age": rng.normal(size=20) + patient}, 20))
    model, normals = LinearModel(subjects, seed), Mesh(result["mean_shape"].values, result["faces"].values).normals()
    test = ShapeTest(points, model, np.array([normals] * 2))
    observed, null = test.observed(), wider_null(test.null(range(_PERMUTATIONS)))
    scores = principal_axes((points[:, 0] - points[:, 1]).reshape(20, -1), 0.95).scores
    contrast = asymmetry.Contrast(scores, model)
    swapped = scores * rng.choice([-1, 1], (20, 1))
    strengths = asymmetry.swapped_strengths(swapped, person, range(_PERMUTATIONS), None, seed)
    centred = (points - points.mean(axis=0)).reshape(20, -1).astype(float)
    gram = centred @ centred.T
    spectrum = Spectrum.of_gram(gram, gram[:0], features=centred.shape[1], total=gram.trace())
    score = fit_discriminant(spectrum, Contrast.of(spectrum, patient[None]), Variance(0.95)).margins(spectrum.train)[0]
    return [
        permutation_p(observed.f, null[:, 0]),
        permutation_p(np.abs(observed.t).max(), null[:, 1]),
        *asymmetry.contrast_p_values(contrast.observed(), contrast.null(range(_PERMUTATIONS))),
        permutation_p(asymmetry.paired_discriminant(swapped).strength, strengths),
        ttest_ind(score[patient], score[~patient]).pvalue,
    ]


if __name__ == "__main__":
    logging.disable(logging.INFO)
    real, random = [read_brain(path) for path in heads().values()], np.random.default_rng(0)
    cohorts = {"one-head": [warped(real[4], smooth_field(random, 1.5, 80)) for _ in range(24)], "real": real}
    with tempfile.TemporaryDirectory() as scratch:
        header = [
            "Cohort",
            "Goodall's p",
            "Accuracy",
            "Peak",
            "Vertices",
            "Extent's p",
            "Angle's p",
            "Peak",
            "Vertices",
        ]
        print_table(header, [planted(Path(scratch), *each) for each in cohorts.items()])
        plain = run(write_study(Path(scratch) / "plain", heads(), {"shape": {"kind": "shape", "permutations": 0}}))
    with threadpool_limits(1):
        p = np.array([null_p_values(plain["shape"].to_dataset(), seed) for seed in range(_DRAWS)])
    names = ["Goodall's F", "Least `p_fwe`", "Extent", "Angle", "Left against right", "Apparent t-test"]
    print_table(
        ["Test", "p at most 0.05", "Median p", "Kolmogorov–Smirnov p"],
        (
            [name, f"{np.mean(each <= 0.05):.1%}", f"{np.median(each):.2g}", f"{kstest(each, 'uniform').pvalue:.2g}"]
            for name, each in zip(names, p.T, strict=True)
        ),
    )
