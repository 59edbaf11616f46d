"""What `shape` and `asymmetry` find of a planted bulge."""

import logging
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.label_maps import bulged, heads, read_brain, save, warped, write_study
from benchmarks.measuring import print_table
from neurocohort.jobs import run
from neurocohort.pipeline.simulate.ventricles import smooth_field

_ANALYSES = {"shape": {"kind": "shape"}, "sides": {"kind": "asymmetry"}}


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
