"""Fitting real ventricles: accuracy, independence of template and pose, speed beside dipy's SyN, and growth."""

import logging
import os
import time
from itertools import combinations
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from benchmarks.label_maps import SIDES, heads, read_brain, save, warped, write_study
from benchmarks.measuring import command, print_table, run_parts
from neurocohort.jobs import run
from neurocohort.pipeline.morphometry.correspondence import Method, Structure, accuracy, fit_template
from neurocohort.pipeline.morphometry.mesh import Mesh
from neurocohort.pipeline.morphometry.repair import repair
from neurocohort.pipeline.morphometry.surfaces import iso_surface
from neurocohort.pipeline.morphometry.template import shape_distance, template_of
from neurocohort.pipeline.simulate.ventricles import smooth_field
from neurocohort.pipeline.spatial.volume import Volume, crop

_METHODS = {
    "default": {},
    "closest": {"matching": "closest"},
    "thesis": {"refine": False},
    "thesis-closest": {"refine": False, "matching": "closest"},
    "warp": {"project": False},
}
_THESIS = {"refine": False, "template_rounds": 0}
_SHAPE = {"kind": "shape", "permutations": 0}


def both(values: np.ndarray, digits: int = 2) -> str:
    return f"{np.mean(values):.{digits}f} ({np.max(values):.{digits}f})"


def side_of(labels: Volume, side: str = "right") -> Volume:
    own = np.isin(labels.data, SIDES[side])
    return crop(Volume(own, labels.affine), own, margin=8)[0]


def creased(result: xr.Dataset) -> np.ndarray:
    """Count folds without the true surface: the share of triangles that face against those around their corners."""
    meshes = [Mesh(points, result["faces"].values) for points in np.concatenate(result["aligned_points"].values)]
    return np.array([np.mean(np.sum(m.normals()[m.faces].sum(axis=1) * m.face_vectors(), axis=1) <= 0) for m in meshes])


def fits(folder: Path) -> None:
    results = run(write_study(folder / "fits", heads(), {name: _SHAPE | each for name, each in _METHODS.items()}))
    found = [results[name].to_dataset() for name in _METHODS]
    rows = {
        "Symmetry index": lambda r: f"{float(r['symmetry_index'].mean()):.2f}",
        "Matched crest points": lambda r: f"{float(r['matches'][..., -1].mean()):.0f}",
        "Distance after the warp alone": lambda r: both(r["warp_distance"].values),
        "Distance to the true surface": lambda r: both(r["distance_to_surface"].values),
        "Distance from it": lambda r: both(r["distance_from_surface"].values),
        "Flipped triangles, %": lambda r: both(100 * r["flipped"].values),
        "Creased triangles, %": lambda r: both(100 * creased(r)),
        "Imputed vertices, %": lambda r: both(100 * r["imputed"].values),
        "Bad fits": lambda r: int(r["bad_fit"].sum()),
        "Modes for 95%": lambda r: r.sizes["mode"],
        "Generalisation, points and surface": lambda r: "{:.2f}, {:.2f}".format(*r["generalization"].values[:, -1]),
        "Specificity, points and surface": lambda r: "{:.2f}, {:.2f}".format(*r["model_specificity"].values[:, -1]),
    }
    print_table(["", *_METHODS], ([name, *map(measure, found)] for name, measure in rows.items()))

    default, raw = found[0], []
    for subject, path in heads().items():
        labels = read_brain(path)
        for side in SIDES:
            true = iso_surface(side_of(labels, side))
            fitted = Mesh(default["points"].sel(subject=subject, side=side).values, default["faces"].values)
            raw.append([fitted.distance_to(true), true.distance_to(fitted)])
    there, back = map(both, np.transpose(raw))
    print(f"The distance to the unrepaired labels is {there}, and from them {back}.")
    print(f"{int((default['pieces'] > 1).sum())} of 40 were in pieces.\n")

    by_volume = default["subject"].values[default["volume"].values[:, 1].argsort()]
    starts = {f"from-{name}": _SHAPE | {"template": str(name)} for name in by_volume[[0, 6, 13, -1]]}
    rows = []
    for name, keys in (("default", {}), ("thesis", _THESIS), ("warp", _THESIS | {"project": False})):
        results = run(write_study(folder / "fits", heads(), {key: each | keys for key, each in starts.items()}))
        means = [Mesh(results[key]["mean_shape"].values, results[key]["faces"].values) for key in starts]
        apart = np.array([shape_distance(*pair) for pair in combinations(means, 2)])
        rows.append([name, both(apart), sum(int(results[key]["bad_fit"].sum()) for key in starts)])
    print_table(["Fit", "Distance between the mean shapes", "Bad fits, of 160"], rows)


def changes(folder: Path) -> None:
    """Put changed copies of every fourth head into the cohort."""
    files, fields, rng = heads(), {}, np.random.default_rng(0)
    chosen, direct, turn = list(files)[::4], [], np.eye(4)
    for name in chosen:
        labels = read_brain(files[name])
        turn[:3, :3] = Rotation.from_rotvec(np.radians(30) * rng.dirichlet([1] * 3) ** 0.5).as_matrix()
        centre, swap = labels.affine[:3] @ [*np.divide(labels.shape, 2), 1], np.eye(4)[:, [2, 0, 1, 3]]
        fields[name] = smooth_field(rng, 3, 80)
        copies = {
            "order": Volume(labels.data.transpose(2, 0, 1), labels.affine @ swap),
            "header": Volume(labels.data, turn @ labels.affine),
            "resampled": warped(labels, lambda p, c=centre: (p - c) @ (turn[:3, :3] - np.eye(3))),
            "warped": warped(labels, fields[name]),
        }
        files |= {f"{name}+{kind}": save(folder, f"{name}+{kind}", each) for kind, each in copies.items()}
        one, other = (repair(side_of(each), join_within=50)[0] for each in (labels, copies["warped"]))
        template = template_of(one, 1300)
        points = fit_template(template, Structure.of(other), Method()).points
        direct.append(np.linalg.norm(points + fields[name](points) - template.mesh.points, axis=1).mean())
    result = run(write_study(folder / "changes", files, {"main": _SHAPE}))["main"]
    scores, points, rows = result["mode_score"], result["points"], []
    spread = np.sqrt(2) * np.linalg.norm(result["mode_sd"].values)
    for kind in ("order", "header", "resampled"):
        moved = scores.sel(subject=[f"{name}+{kind}" for name in chosen]).values - scores.sel(subject=chosen).values
        rows.append([kind, both(100 * np.linalg.norm(moved, axis=-1) / spread, 1)])
    print_table(["Change", "Mode scores move by this % of the distance between two ventricles"], rows)
    errors = []
    for name in chosen:
        moved = points.sel(subject=f"{name}+warped").values
        errors += list(
            np.linalg.norm(moved + fields[name](moved) - points.sel(subject=name).values, axis=-1).mean(axis=1)
        )
    print(f"Known warp of 3 mm RMS: {both(np.array(direct))} mm directly, {both(np.array(errors))} mm in the cohort.\n")


def speed(_: Path) -> None:
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric, SSDMetric

    first, *others = (side_of(read_brain(path)) for path in list(heads().values())[::4])
    template, rows = template_of(repair(first, join_within=50)[0], 1300), []
    for mask in others:
        start = time.perf_counter()
        structure = Structure.of(repair(mask, join_within=50)[0])
        accuracy(fit_template(template, structure, Method()), template.mesh.faces, structure.mask)
        rows.append([time.perf_counter() - start])
        shift = np.eye(4)
        shift[:3, 3] = np.subtract(*(m.affine[:3] @ [*np.argwhere(m.data).mean(axis=0), 1] for m in (mask, first)))
        for metric in (SSDMetric(3), CCMetric(3, radius=2)):
            start = time.perf_counter()
            SymmetricDiffeomorphicRegistration(metric).optimize(
                first.data * 1.0,
                mask.data * 1.0,
                static_grid2world=first.affine,
                moving_grid2world=mask.affine,
                prealign=shift,
            )
            rows[-1].append(time.perf_counter() - start)
    print_table(
        ["Ours, s", "SyN, SSD", "SyN, CC"],
        ([f"{own:.2f}", *(f"{t:.1f} ({t / own:.1f}x)" for t in peers)] for own, *peers in rows),
    )


def growth(folder: Path) -> None:
    """Shifted copies, so that no fit is reused."""
    brains, files, rows = [read_brain(path) for path in heads().values()], {}, []
    for count in (20, 40, 80, 160):
        for number in range(len(files), count):
            data, affine = brains[number % 20]
            files[f"{number % 20}+{number}"] = save(folder, f"{number}", Volume(data, affine + np.eye(4, k=3) * number))
        study = write_study(folder / f"of{count}", files, {"shape": {"kind": "shape"}, "sides": {"kind": "asymmetry"}})
        usage = command("run", study, "--workers", 2, "--memory-limit", "2GiB")
        more = f"{(usage.seconds - rows[-1][1]) / (count / 2):.2f}" if rows else ""
        rows.append([count, round(usage.seconds), more, round(usage.worker_mib)])
    print_table(["Subjects", "Seconds", "For each added subject", "Largest worker, MiB"], rows)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    run_parts(fits, changes, speed, growth)
