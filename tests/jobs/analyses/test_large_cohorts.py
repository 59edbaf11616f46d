"""The ways that a large cohort takes, forced on a small one, give what the usual ways give."""

import shutil

import numpy as np
import pytest
import xarray as xr

from neurocohort.jobs import run
from neurocohort.jobs.analyses import features, grams
from neurocohort.pipeline.learn import ways
from studies import QUICK, map_study, save


def cut_some_scans(study):
    """Take a slice from one subject, which is then imputed, and another from a fifth, which models leave out."""
    study.values[5, :, :, 2] = np.nan
    study.values[::5, :, :, 3] = np.nan
    for subject, values in zip(study.table["participant_id"], study.values, strict=True):
        save(study.map(subject), values)


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize("is_cut", [False, True])
def test_blocks_read_from_the_output_and_a_kept_gram_matrix_change_no_result(
    tmp_path, client, monkeypatch, capsys, is_cut
):
    study = map_study(tmp_path, 20)
    if is_cut:
        cut_some_scans(study)
    study.table["person"] = [0, 1, 0, 1, *range(4, 20)]
    study.settings |= {"site": "scanner", "covariates": ["age"], "person": "person"}
    regions = {"min_size": 3, "components": 3, "splits": {"folds": 3, "repeats": 1}}
    study.settings["analyses"] = {
        "main": QUICK | {"permutations": 20},
        "pooled": QUICK | {"standardize": "pooled"},
        "pca": {"kind": "pca", "components": 3},
        "subgroup": {"kind": "pca", "components": 3, "where": {"scanner": "A"}},
        "shave": {"kind": "shave", **regions, "permutations": 2},
        "voxels": {"kind": "voxelwise", "permutations": 20},
    }
    usual = run(study.file, client)

    monkeypatch.setattr(ways, "LARGE_COHORT", 5)
    for name, value in {"IN_MEMORY_VALUES": 0, "_PACKED_VALUES": 1500, "_COPIES": 10**12}.items():
        monkeypatch.setattr(features, name, value)
    monkeypatch.setattr(features, "block_width", lambda subjects: 20)
    study.settings["output"] = "large"
    capsys.readouterr()
    large = run(study.file, client)
    said = capsys.readouterr().err
    if not is_cut:
        assert (said.count("Arranging `gm`"), said.count("Gram matrix of `gm`")) == (2, 2)
    for name in usual:
        xr.testing.assert_allclose(large[name].to_dataset(), usual[name].to_dataset(), rtol=1e-5, atol=1e-6)

    study.settings["seed"] = 1
    other = run(study.file, client, only="main")["main"]
    assert "Gram matrix" not in capsys.readouterr().err
    assert other["apparent_score"].values == pytest.approx(usual["main"]["apparent_score"].values, abs=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(("offset", "dtype"), [(0, "float32"), (1000, "float64")])
def test_a_gram_matrix_in_tiles_changes_no_result_and_is_resumed(tmp_path, client, monkeypatch, capsys, offset, dtype):
    study = map_study(tmp_path, 160, effect=0.5)
    cut_some_scans(study)
    for subject, site, values in zip(study.table["participant_id"], study.table["scanner"], study.values, strict=True):
        save(study.map(subject), values + offset * (site == "A") * (values != 0))
    study.settings["inputs"]["gm"]["check_units"] = False
    study.table["person"] = [0, 1, 2, 3, 0, 1, 2, 3, *range(8, 160)]
    study.settings |= {"site": "scanner", "person": "person"}
    quick = {"kind": "classify", "splits": {"folds": 3, "repeats": 1}, "permutations": 3}
    study.settings["analyses"] = {"main": quick | {"components": 4}, "ridge": quick | {"classifier": "ridge"}}
    monkeypatch.setattr(ways, "LARGE_COHORT", 5)
    monkeypatch.setattr(ways, "_MOST_TALL_VALUES", 0)
    held = run(study.file, client)

    monkeypatch.setattr(ways, "MOST_HELD", 5)
    monkeypatch.setattr(grams, "TILE_SIDE", 60)
    monkeypatch.setattr(features, "_PACKED_VALUES", 7 * int(held["main"]["mask"].sum()))
    for kept in ("", "5 of 6 tiles are kept"):
        for folder in ("results", ".work/batches"):
            shutil.rmtree(study.out / folder)
        capsys.readouterr()
        tiled = run(study.file, client)
        assert kept in capsys.readouterr().err
        for name in held:
            for variable in ("score", "weight", "apparent_score", "test_balanced_accuracy", "site_accuracy"):
                one, other = tiled[name][variable].values, held[name][variable].values
                np.testing.assert_allclose(one, other, atol=2e-3 * np.nanmax(np.abs(other)))
        (tile,) = study.out.glob(f".work/grams/gm/*/*-{dtype}.zarr/values/c.4.0.0")
        tile.unlink()
