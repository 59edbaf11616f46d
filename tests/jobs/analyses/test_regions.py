import re
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from neurocohort.jobs import run
from neurocohort.pipeline.simulate.disc_and_ring import disc_and_ring
from neurocohort.storage import open_results
from studies import AFFINE, PLANTED, SHAPE, map_study, save, table_study

SPLITS = {"components": 2, "splits": {"folds": 3, "repeats": 1}, "min_size": 6}
THREE = {
    "shaved": {"kind": "shave", **SPLITS, "permutations": 20},
    "pruned": {"kind": "prune", **SPLITS, "permutations": 99},
    "voxels": {"kind": "voxelwise", "permutations": 99, "min_size": 6},
}
TRUTH = np.zeros(SHAPE, dtype=bool)
TRUTH[PLANTED] = True


def three(root, **options):
    study = map_study(root, 24, **options)
    study.settings |= {"site": "scanner", "covariates": ["age"], "analyses": THREE}
    return study


def table(study, name):
    return pd.read_csv(study.out / f"tables/{name}.tsv", sep="\t")


@pytest.fixture(scope="module")
def planted(tmp_path_factory, client):
    study = three(tmp_path_factory.mktemp("planted"), effect=4)
    # On a grid of its own: twice as fine, and with x the other way.
    flipped = AFFINE @ [[-0.5, 0, 0, SHAPE[0] - 0.75], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]]
    save(study.root / "atlas.nii.gz", np.kron(np.where(TRUTH, 7, 2), np.ones((2, 2, 2)))[::-1], flipped)
    (study.root / "names.txt").write_text("2 Elsewhere\n7 =Genu <b>\n")
    study.settings["atlas"] = {"path": "atlas.nii.gz", "names": "names.txt"}
    run(study.file, client)
    return study


@pytest.mark.parametrize(("name", "selection"), [("shaved", "stable"), ("pruned", "after"), ("voxels", "tfce")])
@pytest.mark.slow
def test_each_method_finds_names_and_exports_the_planted_region(planted, name, selection):
    first = table(planted, f"{name}_clusters").query("selection == @selection").iloc[0]
    image = nib.load(planted.out / f"maps/{name}_gm_clusters_{selection}.nii.gz")
    inside = image.get_fdata() == first["cluster"]
    assert inside.sum() == first["voxels"] == first["volume_mm3"] / 36 >= 6
    assert TRUTH[inside].mean() > 0.9
    peak = np.linalg.solve(image.affine, [*first[["peak_x", "peak_y", "peak_z"]], 1])[:3].round().astype(int)
    assert inside[*peak]
    assert (first["direction"], first["peak_name"]) == ("lower", "'=Genu <b>")
    assert first["name"].startswith("'=Genu <b> (")
    means = planted.values[:, inside].mean(axis=1)
    assert first["patient_mean"] == pytest.approx(means[planted.patient].mean())
    assert first["adjusted_difference"] == pytest.approx(-4, abs=0.5)
    np.testing.assert_allclose(table(planted, f"{name}_cluster_means")[f"cluster_{first['cluster']}"], means, rtol=1e-5)


@pytest.mark.slow
def test_the_stores_have_the_designed_variables_and_the_report_compares_the_methods(planted):
    shaved, pruned, voxels = (xr.open_zarr(planted.out / f"results/{name}.zarr", chunks=None) for name in THREE)
    np.testing.assert_allclose(shaved["kept"].sum(["x", "y", "z"]) / shaved["mask"].sum(), shaved["fraction"])
    assert shaved["error"].dims == shaved["apparent_error"].dims == ("step",)
    assert shaved["stability"].values[TRUTH].max() > 0.9
    assert shaved["cluster_stability"][0] == 1
    assert shaved["stopped_error"] == pruned["error"] == 0
    for name, result in (("shaved", shaved), ("pruned", pruned)):
        exported = table(planted, f"{name}_errors").iloc[0]
        assert exported["error_rate"] == 0
        assert exported["error_rate_interval_high"] == pytest.approx(result["error_rate_interval"][1])
    np.testing.assert_allclose(table(planted, "shaved_steps")["error_rate"], shaved["error_rate"], atol=1e-7)
    assert (shaved["p_value"], pruned["p_value"]) == (1 / 21, 1 / 100)
    assert pruned["weight"].sel(stage="after").dims == voxels["p_tfce"].dims == ("measure", "x", "y", "z")
    for key in ("p", "p_fwe", "p_tfce", "p_fdr"):
        assert (voxels[key].values[0][TRUTH] < 0.05).all()
        assert (voxels[key].values[0][~voxels["mask"].values] == 1).all()
    page = (planted.out / "report.html").read_text()
    assert "Maps side by side" in page and "Before shaving" in page and "Training sets pruned" in page
    assert "=Genu &lt;b&gt;" in page
    assert "<b>" not in page


@pytest.mark.usefixtures("no_report")
@pytest.mark.slow
def test_another_atlas_renames_the_clusters_and_runs_nothing(planted, cli, tmp_path):
    shutil.copytree(planted.root, tmp_path, dirs_exist_ok=True)
    save(tmp_path / "far.nii.gz", np.ones((2, 2, 2)), AFFINE + 300 * np.eye(4, k=3))
    settings = planted.settings | {"atlas": {"path": "far.nii.gz"}}
    output = cli("run", replace(planted, root=tmp_path, settings=settings).file, "--only", "pruned")
    assert "The atlas has no label anywhere in the mask" in output
    assert "splits:" not in output
    assert set(open_results(tmp_path / "out")["voxels"]["cluster_name"].values) == {"outside every region"}


@pytest.mark.slow
def test_when_nothing_survives_that_is_said(tmp_path, cli):
    study = three(tmp_path, effect=0)
    study.settings["analyses"] = THREE | {"shown": THREE["pruned"] | {"threshold": 0.1}}
    output = cli("run", study.file)
    assert "This map may be noise" in output
    for words in ("Shaving finds no region", "Pruning finds no region", "No voxel survives", "reach: nothing"):
        assert words in output
    for name in THREE:
        assert open_results(study.out)[name].sizes["cluster"] == len(table(study, f"{name}_clusters")) == 0


@pytest.mark.slow
def test_each_measure_is_described_and_the_maps_of_a_dropped_one_are_removed(tmp_path, cli):
    study = map_study(tmp_path, 20, effect=4)
    for subject, values in zip(study.table["participant_id"], study.values, strict=True):
        save(tmp_path / f"wm/{subject}.nii.gz", 2000 - values)
    study.settings["inputs"]["wm"] = {"kind": "map", "path": "wm/{id}.nii.gz", "aligned": True}
    study.settings["analyses"] = {"main": THREE["voxels"] | {"measures": ["gm", "wm"]}}
    assert re.search("gm is lower in patients; and .* wm is higher in patients", cli("run", study.file))
    assert re.search(r"199[34]\.\d", (study.out / "report.html").read_text())
    assert list(study.out.glob("maps/main_gm_*"))
    study.settings["analyses"]["main"]["measures"] = ["wm"]
    cli("run", study.file)
    assert list(study.out.glob("maps/main_wm_*")) and not list(study.out.glob("maps/main_gm_*"))


@pytest.mark.usefixtures("no_report")
def test_with_unequal_visits_the_voxelwise_test_takes_each_persons_mean(tmp_path, cli):
    study = map_study(tmp_path, 20)
    study.table["who"] = [*range(16), 1, 3, 1, 3]
    study.table.loc[16:, "diagnosis"] = "SCHZ"
    study.settings |= {"person": "who", "analyses": {"main": {"kind": "voxelwise", "permutations": 0}}}
    assert "each person's mean" in cli("run", study.file)
    result = open_results(study.out)["main"]
    means = pd.DataFrame(study.values[:, result["mask"]]).groupby(study.table["who"]).mean()
    expected = stats.ttest_ind(means[1::2], means[::2]).statistic
    np.testing.assert_allclose(result["t"].values[0][result["mask"]], expected, atol=1e-4)
    assert np.isnan(result["p_tfce"].values[0][result["mask"]]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "shave", "measures": ["gm", "wm"]}, "takes one measure"),
        ({"kind": "shave", "stop": 10}, "auto, or above 0 and at most 1"),
        ({"kind": "prune", "splits": "leave-site-out"}, "should be {folds, repeats} or {train, count}"),
        ({"kind": "prune", "components": 30}, "supports at most"),
        ({"kind": "voxelwise", "connectivity": 8}, "6 (faces), 18 (edges) or 26"),
        ({"kind": "voxelwise", "adjust": ["weight"]}, "not the study's `site` or a covariate"),
        ({"kind": "voxelwise", "where": {"diagnosis": "SCHZ"}}, "the control group has no persons"),
    ],
)
def test_check_refuses_what_cannot_run(tmp_path, cli, settings, message):
    study = map_study(tmp_path)
    study.settings["analyses"] = {"main": settings}
    assert message in cli("check", study.file, status=2)


def test_check_refuses_a_table_and_an_absent_atlas(tmp_path, cli):
    study = table_study(tmp_path)
    study.settings |= {"analyses": {"main": {"kind": "voxelwise"}}, "atlas": {"path": "absent.nii"}}
    output = cli("check", study.file, status=2)
    assert "profile is a table" in output
    assert "absent.nii does not exist" in output


@pytest.mark.slow
def test_the_papers_simulation_comes_out_as_published(tmp_path, client):
    example = runpy.run_path(Path(__file__).parents[3] / "docs/disc_and_ring.py")
    results, (_, _, disc, ring) = run(example["write_study"](tmp_path / "example"), client), disc_and_ring()
    one, *more = results["sweep"]["forward_error"].values[0, :10]
    assert one > 0.2 > 0.01 > max(more)
    stopped = results["shaved"].isel(step=int(results["shaved"]["stop_step"]))
    assert 0.08 < stopped["fraction"] < 0.12
    assert stopped["kept"].values[disc].mean() > 0.99
    assert stopped["kept"].values[ring].mean() > 0.7
    assert (stopped["weight"].values[ring] <= 0).all()
    assert results["shaved"]["region_error"] < 0.02
    found = results["voxels"]["cluster_map"].sel(selection="uncorrected").values[0] > 0
    assert found[disc].mean() > 0.95
    assert not found[ring].any()
    assert len(example["draw"](results).axes) == 7
    page = (tmp_path / "example/out/report.html").read_text()
    assert "the one that differs most peaks at" in page
    assert "is lower in patients" not in page
    clusters = pd.read_csv(tmp_path / "example/out/tables/shaved_clusters.tsv", sep="\t")
    assert set(clusters.query("peak_value < 0")["direction"]) == {"unclear"}
