"""The whole way from raw scans: a small demo, and the real one as installed."""

import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from scipy import ndimage, stats

from neurocohort.jobs import predict, run
from neurocohort.jobs.stages.subject.montage import planes_through, rows_of
from neurocohort.pipeline.simulate.diffusion import draw_individual, draw_people, gradient_table
from neurocohort.pipeline.simulate.motion import moved_scan, random_poses
from neurocohort.pipeline.spatial.volume import Volume, sample, world_points
from neurocohort.storage import open_cohort, open_results
from neurocohort.storage.errors import InputError
from neurocohort.storage.stores.output import Output
from studies import save, stamps

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[3]


def share_near_the_planted_region(folder, values, *, cut=0.5):
    """Of the voxels where a map is below this share of its lowest value: how many are within 6 mm of the truth."""
    truth = nib.load(folder / "planted.nii.gz")
    distance = Volume(ndimage.distance_transform_edt(truth.get_fdata() == 0, sampling=2), truth.affine)
    points = world_points(values.shape, np.array(open_cohort(folder / "out").attrs["affine"]))
    return (sample(distance, points[values < cut * values.min()], extend=True) < 6).mean()


def drawn_t(folder, region):
    """Compare the groups in the random factor on FA that the simulation drew for a region of the cohort's grid."""
    recipe, means = json.loads((folder / "simulation.json").read_text()), []
    region = Volume(region.astype(np.float32), np.array(open_cohort(folder / "out").attrs["affine"]))
    for person in draw_people(recipe["subjects"], seed=recipe["seed"]):
        drawn = draw_individual(person, voxel_size=recipe["voxel_size"], seed=recipe["seed"])
        means.append(np.average(drawn.fa_factor, weights=sample(region, drawn.points)))
    return stats.ttest_ind(means[1::2], means[::2]).statistic


def test_the_planted_region_comes_to_lie_where_it_was_planted(demo):
    fa = xr.open_zarr(demo / "out/cohort.zarr", chunks=None)["fa"].values
    assert share_near_the_planted_region(demo, fa[1::2].mean(axis=0) - fa[::2].mean(axis=0), cut=0.75) == 1
    assert (open_cohort(demo / "out")["template_correlation"].values > 0.9).all()
    assert "simulated" in (demo / "out/report.html").read_text()
    methods = (demo / "out/report_methods.txt").read_text()
    assert "volumes: 2 at b = 0 and 20 at b = 1000 s/mm²." in methods and "built from 12 scans, without" in methods
    assert "Susceptibility distortion was not corrected" in methods


def test_a_montage_shows_directions_as_colours_and_outlines_where_the_brain_ends(demo):
    assert len(list((demo / "out/figures/qc").glob("sub-*.jpg"))) == 12
    colour, b0, registered = (pixels for _, pixels in rows_of(Output(demo / "out"), "sub-001", "fa"))
    store = xr.open_zarr(demo / "out/subjects/sub-001.zarr", chunks=None)
    fa = Volume(store["fa"].values, np.array(store.attrs["affine"]))
    points = planes_through(fa._replace(data=store["mask"].values))
    white = sample(fa, points) > 0.4
    directions = np.abs(sample(fa._replace(data=store["v1"].values), points, order=0))
    assert (colour.argmax(axis=-1) == directions.argmax(axis=-1))[white].mean() > 0.8
    # The images are grey, so whatever has a colour is an outline.
    inside = ndimage.binary_fill_holes(np.ptp(b0, axis=-1) > 0)
    assert b0[~inside].mean() < 0.2 * b0[inside].mean() and inside[white].all()
    outline = np.ptp(registered, axis=-1) > 0
    assert registered[~ndimage.binary_fill_holes(outline)].max() < 0.3 and 0.02 < outline.mean() < 0.15


def test_a_raw_scan_gets_the_final_models_score(demo, client):
    (demo / "new.tsv").write_text("".join((demo / "participants.tsv").read_text().splitlines(keepends=True)[:3]))
    scores = predict(demo / "out/models/main.zarr", demo / "new.tsv", client)
    np.testing.assert_allclose(scores["score"], open_results(demo / "out")["main"]["apparent_score"][:2], rtol=1e-5)


def test_an_added_subject_is_processed_alone_and_a_new_template_is_asked_for(demo, client, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    for store in ("cohort", "subjects/sub-003", "transforms/sub-003"):
        shutil.rmtree(tmp_path / f"out/{store}.zarr")
    settings = (tmp_path / "study.yaml").read_text().partition("analyses:")[0]

    def rerun(exclude, **options):
        (tmp_path / "study.yaml").write_text(f"{settings}exclude: {[f'sub-{n:03}' for n in exclude]}")
        run(tmp_path / "study.yaml", client, until="cohort", **options)
        return [stamps(tmp_path / "out" / name) for name in ("subjects", "transforms")], stamps(tmp_path / "out")[
            "template"
        ]

    before, template = rerun([3])
    after, same_template = rerun([])
    assert same_template == template == stamps(demo / "out")["template"]
    for old, new in zip(before, after, strict=True):
        assert {name for name in new if new[name] != old.get(name)} == {"sub-003"}
    cohorts = [xr.open_zarr(folder / "out/cohort.zarr", chunks=None) for folder in (tmp_path, demo)]
    xr.testing.assert_equal(*cohorts)
    last, new_template = rerun(range(3, 13), new_template=True)
    assert new_template != template
    assert last[1]["sub-001"] != after[1]["sub-001"]


@pytest.mark.usefixtures("no_report")
def test_maps_are_registered_by_fa_to_a_users_template(demo, client, tmp_path):
    for subject in ("sub-001", "sub-003"):
        store = xr.open_zarr(demo / f"out/subjects/{subject}.zarr", chunks=None)
        for name in ("md", "fa"):
            nib.save(nib.MGHImage(store[name].values, store.attrs["affine"]), tmp_path / f"{subject}_{name}.mgz")
    (tmp_path / "people.csv").write_text("participant_id\nsub-001\nsub-003\n")
    (tmp_path / "study.yaml").write_text(
        "participants: people.csv\n"
        "inputs: {md: {kind: map, path: '{id}_md.mgz'}, fa: {kind: map, path: '{id}_fa.mgz'}}\n"
        f"space: {{template: '{demo}/out/maps/template.nii.gz', voxel_size: 5, smooth: 6, registration: demons}}"
    )
    run(tmp_path / "study.yaml", client)
    ours, theirs = (xr.open_zarr(folder / "out/cohort.zarr", chunks=None) for folder in (tmp_path, demo))
    for name in ("fa", "md"):
        assert 0.97 < xr.corr(ours[name], theirs[name]) < 1


def test_a_flipped_a_cropped_and_a_moved_scan_head_the_quality_table(demo, client, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    assert not xr.open_zarr(demo / "out/quality.zarr", chunks=None)["flagged"].any()
    copied = time.time()

    def moved(dwi):
        rng, (bval, bvec) = np.random.default_rng(0), gradient_table()
        return moved_scan(dwi, bval, bvec, random_poses(rng, bvec, np.zeros(3), mm=3, degrees=3), rng, snr=100).data

    changes = {"sub-002": lambda dwi: dwi.data[:, ::-1], "sub-005": lambda dwi: dwi.data[:, :, :22], "sub-008": moved}
    for subject, change in changes.items():
        image = nib.load(file := tmp_path / f"{subject}/dwi/{subject}_dwi.nii.gz")
        save(file, change(Volume(image.get_fdata(), image.affine)), image.affine)
    settings = (tmp_path / "study.yaml").read_text().partition("analyses:")[0].replace("[age, sex]", "[motion]")
    analysis = "{kind: classify, components: 2, splits: {folds: 3, repeats: 1}, permutations: 0}"
    study = yaml.safe_load(f"{settings}analyses: {{main: {analysis}}}")
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
    with pytest.raises(InputError, match="sub-002: its registration failed"):
        run(tmp_path / "study.yaml", client)
    study["space"]["min_correlation"] = 0.5
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
    result = run(tmp_path / "study.yaml", client)["main"]
    quality = xr.open_zarr(tmp_path / "out/quality.zarr", chunks=None)
    assert set(quality["subject"].values[:3]) == set(quality["subject"].values[quality["flagged"]]) == changes.keys()
    assert quality["worst_measure"].sel(subject="sub-008") == "motion" and result.sizes["subject"] == 12
    report = (tmp_path / "out/report.html").read_text()
    assert "sub-002: the gradient table looks flipped" in report and "flagged: Mean FD, mm)</figcaption>" in report
    redrawn = {file.stem for file in (tmp_path / "out/figures/qc").iterdir() if file.stat().st_mtime > copied}
    assert redrawn == changes.keys()
    assert open_cohort(tmp_path / "out")["motion"].values.argmax() == 7 and "motion" in result.attrs["adjusted_for"]
    (tmp_path / "new.tsv").write_text("participant_id\tsite\nsub-008\tsouth\n")
    score = predict(tmp_path / "out/models/main.zarr", tmp_path / "new.tsv", client)["score"]
    np.testing.assert_allclose(score, result["apparent_score"][7], rtol=1e-4)


def test_the_manuals_recipes_give_what_the_exports_hold(demo, monkeypatch, tmp_path):
    (tmp_path / "out").symlink_to(demo / "out")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (CHECKOUT / "docs/querying.md").read_text(), re.DOTALL):
        exec(code, names)
    subjects = pd.read_csv("out/tables/main_subjects.tsv", sep="\t")
    np.testing.assert_allclose(names["misclassified"], subjects["share_misclassified"].nlargest(5))
    assert 0.25 < names["mean_fa"] < 0.6 and names["north"].sizes["subject"] == 6
    assert len(names["table"]) == 12 and names["table"].groupby("group")["fa"].mean().idxmin() == "patient"
    np.testing.assert_array_equal(names["image"].dataobj, nib.load("out/maps/voxels_fa_t.nii.gz").dataobj)
    assert (tmp_path / "t.png").exists()


def test_the_demo_overwrites_nothing(demo, cli, tmp_path):
    (tmp_path / "study.yaml").write_text("mine")
    assert "is not empty" in cli("demo", tmp_path, status=2)
    assert "other options" in cli("demo", demo, status=2)


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    subprocess.run(["uv", "venv", "--quiet", "--python", sys.executable, folder], check=True)
    return folder


@pytest.mark.parametrize(
    ("source", "effect", "more"),
    [
        ("wheel", 1, ["--voxel-size=4"]),
        ("git", 0, ["--voxel-size=5", "--subjects=24"]),
        pytest.param("wheel", 1, [], marks=pytest.mark.full_size),
    ],
)
def test_the_installed_demo_finds_its_effect_or_reports_chance(tmp_path, environment, source, effect, more):
    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    package = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        call("uv", "build", "--quiet", "--out-dir", tmp_path, CHECKOUT)
        (package,) = tmp_path.glob("*.whl")
    install = "uv", "pip", "install", "--quiet", "--compile-bytecode", "--reinstall-package", "neurocohort"
    call(*install, "--python", environment, package)
    output = call(environment / "bin/neurocohort", "demo", "demo", f"--effect={effect}", *more)
    results = open_results(tmp_path / "demo/out")
    result = results["main"]
    for name, selection in (("shaved", "stable"), ("pruned", "after"), ("voxels", "tfce")):
        regions = results[name]
        found = regions["cluster_map"].sel(selection=selection).values[0]
        assert found.any() == bool(effect)
        # Shaving also keeps what cancels noise, like the paper's ring: a positive weight where the groups are alike.
        # Where the patients happen to have been drawn with higher FA, t is rightly positive.
        own, t = regions["cluster_selection"].values == selection, regions["cluster_t"].values
        cancelling = own & (regions["cluster_peak_value"].values > 0)
        for row in np.flatnonzero(cancelling & (np.abs(t) >= 2)):
            cancelling[row] = t[row] > 0 and drawn_t(tmp_path / "demo", found == regions["cluster"].values[row]) > 2
        lower = np.isin(found, regions["cluster"].values[own & ~(cancelling & (name == "shaved"))])
        assert not effect or share_near_the_planted_region(tmp_path / "demo", -1.0 * lower) > 0.8
    low, high = result["interval"].sel(metric="balanced_accuracy").values
    if effect:
        assert "The groups differ" in output
        assert low > 0.6
        assert share_near_the_planted_region(tmp_path / "demo", result["weight"].values[0]) > 0.9
    else:
        assert "No difference was found" in output
        assert low < 0.5 < high


def test_fa_above_one_and_a_template_times_ten_thousand_just_work(demo, client, tmp_path):
    template, store = (
        nib.load(demo / "out/maps/template.nii.gz"),
        xr.open_zarr(demo / "out/subjects/sub-001.zarr", chunks=None),
    )
    save(tmp_path / "template.nii.gz", 10_000 * template.get_fdata(), template.affine)
    fa = store["fa"].values
    save(tmp_path / "a.nii.gz", np.where(fa == fa.max(), 1.22, fa), np.array(store.attrs["affine"]))
    (tmp_path / "people.csv").write_text("participant_id\na\n")
    (tmp_path / "study.yaml").write_text(
        "participants: people.csv\ninputs: {fa: {kind: map, path: '{id}.nii.gz'}}\n"
        "space: {template: template.nii.gz, voxel_size: 5, smooth: 6}"
    )
    run(tmp_path / "study.yaml", client, until="cohort")
    assert xr.corr(open_cohort(tmp_path / "out")["fa"][0], open_cohort(demo / "out")["fa"][0]) > 0.99
