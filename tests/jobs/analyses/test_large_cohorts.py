"""The ways that a large cohort takes, forced on a small one, give what the usual ways give."""

import pytest
import xarray as xr

from neurocohort.jobs import run
from neurocohort.jobs.analyses import features
from neurocohort.pipeline.learn import gram, pca
from studies import QUICK, map_study


@pytest.mark.slow
@pytest.mark.usefixtures("no_report")
def test_blocks_read_from_the_output_and_a_kept_gram_matrix_change_no_result(tmp_path, client, monkeypatch, capsys):
    study = map_study(tmp_path, 20)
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

    for module in (features, gram, pca):
        monkeypatch.setattr(module, "LARGE_COHORT", 5)
    for name, value in {"IN_MEMORY_VALUES": 0, "_PACKED_VALUES": 1500, "_COPIES": 10**12}.items():
        monkeypatch.setattr(features, name, value)
    monkeypatch.setattr(features, "block_width", lambda subjects: 20)
    study.settings["output"] = "large"
    capsys.readouterr()
    large = run(study.file, client)
    said = capsys.readouterr().err
    assert (said.count("Arranging `gm`"), said.count("Gram matrix of `gm`")) == (2, 2)
    for name in usual:
        xr.testing.assert_allclose(large[name].to_dataset(), usual[name].to_dataset(), rtol=1e-5, atol=1e-6)

    study.settings["seed"] = 1
    other = run(study.file, client, only="main")["main"]
    assert "Gram matrix" not in capsys.readouterr().err
    assert other["apparent_score"].values == pytest.approx(usual["main"]["apparent_score"].values, abs=1e-6)
