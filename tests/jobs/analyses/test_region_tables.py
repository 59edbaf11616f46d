"""`regions` in a study: its tables, its report, and the public data."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from benchmarks import effect_sizes
from neurocohort import pipeline
from neurocohort.jobs import run
from neurocohort.jobs.analyses.registry import outputs_of
from neurocohort.storage import open_cohort, open_results
from reference_inference import additive_means
from studies import AFFINE, PLANTED, SHAPE, map_study, people, save, save_features, table_study

REGIONS = {"kind": "regions", "permutations": 199}


def table(out, name):
    return pd.read_csv(out / f"tables/{name}.tsv", sep="\t")


def test_an_atlas_gives_tables_maps_and_a_report_and_a_new_one_redoes_them(tmp_path, cli, monkeypatch):
    study, labels = map_study(tmp_path, 24), np.zeros(SHAPE)
    labels[PLANTED], labels[5:7], labels[1], labels[0] = 2, 5, 6, 7
    # A finer grid, and names that are no safe text.
    halved = AFFINE @ np.array([[0.5, 0, 0, -0.25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    save(tmp_path / "atlas.nii", labels.repeat(2, axis=0), halved)
    (tmp_path / "names.txt").write_text("2 =<b>$x_$\n5 twin\n6 twin\n7 outside\n")
    study.values[3, 6, 3:5] = np.nan
    save(study.map("sub-03"), study.values[3])
    study.settings |= {"site": "scanner", "covariates": ["age", "sex"], "analyses": {"main": REGIONS}}
    study.settings["atlas"] = {"path": "atlas.nii", "names": "names.txt"}
    output = cli("run", study.file)
    assert "The clearest is =<b>$x_$, lower in patients" in output and "no voxel in the mask: outside." in output
    result, rows = open_results(study.out)["main"].to_dataset(), table(study.out, "main_regions")
    assert rows["region"].tolist() == [0, 2, 5, 6] and rows["region_name"][1] == "'=<b>$x_$"
    np.testing.assert_allclose(rows[["cohens_d_low", "cohens_d_high"]], result["cohens_d_interval"][0], rtol=1e-6)
    # The voxels that one subject lacks are still everyone else's.
    expected = additive_means(study.values[:, 5:7, 1:-1].reshape(24, -1))
    np.testing.assert_allclose(table(study.out, "main_subjects")["twin"], expected, rtol=1e-5)
    assert list(table(study.out, "main_subjects"))[-2:] == ["twin", "twin (6)"]
    by_site = table(study.out, "main_sites").query("region == 5 and site == 'B'")
    np.testing.assert_allclose(by_site["site_cohens_d"], result["site_cohens_d"].sel(site="B", region=5), rtol=1e-6)
    painted = nib.load(study.out / "maps/main_gm_cohens_d.nii.gz").get_fdata()
    np.testing.assert_allclose(painted[PLANTED], rows["cohens_d"][1], rtol=1e-6)
    page = (study.out / "report.html").read_text()
    assert "<b>$x" not in page and "Whole mask by site" in page and "Paule RC" in page and "of each region" in page
    assert table(study.out, "cohort").set_index("Characteristic")["Test"]["age"] == "Welch's t"
    with pytest.warns(UserWarning, match="outside"):
        xr.testing.assert_allclose(pipeline.regions(open_cohort(study.out), permutations=199), result)

    monkeypatch.setattr("neurocohort.jobs.analyses.reporting.write_report", lambda study: None)
    save(tmp_path / "atlas.nii", labels == 2)
    cli("run", study.file)
    assert table(study.out, "main_regions")["region_name"].tolist() == ["Whole mask", "label 1"]
    save(tmp_path / "atlas.nii", labels, AFFINE + 300 * np.eye(4, k=3))
    assert "not in the cohort's space" in cli("check", study.file, status=2)


@pytest.mark.usefixtures("no_report")
def test_numbered_features_are_a_tract_only_if_neighbours_are_alike(tmp_path, client):
    study = table_study(tmp_path, effect=0)
    study.settings["analyses"] = {"main": REGIONS}
    smooth = gaussian_filter1d(study.values, 1.5)
    smooth[study.patient, 4:7] -= [1.5, 4, 1.5]
    save_features(study, smooth)
    result = run(study.file, client)["main"].to_dataset()
    assert table(study.out, "main_stretches").iloc[:, :4].to_numpy().tolist() == [["node", 4, 6, 5]]
    assert "node, nodes 4 to 6 with its peak at 5" in " ".join(outputs_of("regions").lines(result))
    save_features(study, np.random.default_rng(0).normal(size=smooth.shape))
    result = run(study.file, client)["main"].to_dataset()
    assert not (study.out / "tables/main_stretches.tsv").exists()
    assert outputs_of("regions").lines(result)[0].startswith("No difference was found in 12 features")


@pytest.mark.usefixtures("no_report")
def test_abide_equals_statsmodels(data, client, tmp_path):
    run(effect_sizes.abide(permutations=0) | {"output": str(tmp_path)}, client)
    count, gaps = effect_sizes.compared(tmp_path, step=25)
    assert count >= 7 and max(gaps.values()) < 1e-4


def test_als_is_found_in_the_right_corticospinal_tract(data, client, tmp_path):
    source = data / "als-tract-profiles"
    nodes = {"kind": "table", "path": source / "nodes.csv.gz", "feature": ["tractID", "nodeID"], "value": "fa"}
    study = {"participants": str(source / "subjects.csv"), "id": "subjectID", "output": str(tmp_path)}
    study |= {"group": {"column": "class", "patient": "ALS", "control": "CTRL"}, "analyses": {"main": REGIONS}}
    result = run(study | {"inputs": {"fa": nodes | {"path": str(nodes["path"])}}}, client)["main"]
    assert (
        result["feature"].values[result["t"].values.argmin()] == "Right Corticospinal 35"
        and round(float(result["t"].min()), 1) == -5.4
    )
    assert table(tmp_path, "main_stretches")[["tract", "peak"]].to_numpy().tolist() == [["Right Corticospinal", 35]]
    page = (tmp_path / "report.html").read_text()
    assert "with its peak at 35" in page and "along each tract" in page


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_the_means_are_enigmas(data, client, tmp_path):
    """The others each lack another part of the skeleton."""
    source = data / "tbss-enigma"
    study = people(tmp_path, 6, {"fa": {"kind": "map", "path": "{id}.nii", "aligned": True}})
    image, skeleton = nib.load(source / "Subject1_FA.nii.gz"), nib.load(source / "ENIGMA_DTI_FA_skeleton_mask.nii.gz")
    save(tmp_path / "sub-00.nii", own := image.get_fdata(dtype=np.float32), image.affine)
    for number in range(1, 6):
        other = np.where(own, own, 0.3 * skeleton.get_fdata()) * (1 + 0.01 * number**2)
        other[:, 150 + number :] *= number > 2
        save(tmp_path / f"sub-0{number}.nii", other, image.affine)
    atlas = {"path": data / "templates/JHU-ICBM-labels-1mm.nii.gz", "names": source / "ENIGMA_look_up_table.txt"}
    study.settings |= {"atlas": {key: str(path) for key, path in atlas.items()}, "analyses": {"main": REGIONS}}
    study.settings["mask"] = {"path": str(source / "ENIGMA_DTI_FA_skeleton_mask.nii.gz")}
    result = run(study.file, client)["main"].isel(subject=0, measure=0)
    theirs, ours = pd.read_csv(source / "Subject1_ROIout.csv"), result.sel(region=[0, *range(3, 49)])
    np.testing.assert_allclose(ours["region_mean"], theirs["Average"], atol=1e-4)
    np.testing.assert_array_equal(ours["region_voxels"], theirs["nVoxels"])
    assert not any("space" in text for text in result.attrs["notes"])
