"""Raising a method's version has its stage done again, in an output that exists."""

import json

import pytest

from neurocohort.jobs import predict, run
from neurocohort.jobs.config.inputs import DwiInput, MapInput
from neurocohort.jobs.stages import s4_quality, s5_cohort
from neurocohort.pipeline.analyses.options.predictive import Classify
from neurocohort.storage.errors import InputError
from studies import dwi_study, map_study, stamps

pytestmark = pytest.mark.usefixtures("no_report")


def redone(study, client, **options):
    def everything():
        return {str(store): (store / "zarr.json").stat().st_mtime_ns for store in study.out.rglob("*.zarr")}

    before = everything()
    run(study.root / "study.yaml", client, **options)
    again = {store for store, stamp in everything().items() if stamp != before[store]}
    return {store.removeprefix(f"{study.out}/").split("/")[0].removesuffix(".zarr") for store in again}


@pytest.mark.slow
def test_each_version_reaches_its_own_stage_and_what_depends_on_it(tmp_path, client, monkeypatch):
    study = map_study(tmp_path, 12)
    run(study.file, client)
    assert not redone(study, client)
    monkeypatch.setattr(Classify, "version", Classify.version + 1)
    assert redone(study, client) == {"results", "models"}
    monkeypatch.setattr(s5_cohort, "VERSION", s5_cohort.VERSION + 1)
    assert redone(study, client) == {"cohort", "results", "models"}
    monkeypatch.setattr(MapInput, "version", 2)
    with pytest.raises(InputError, match="preprocessing of input `gm` has been corrected"):
        predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)
    # The maps come out the same, so the cohort stays.
    assert redone(study, client) == {"subjects", "quality", "results", "models"}
    (warning,) = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client).attrs["warnings"]
    assert "in the model's training set" in warning

    (note,) = json.loads((study.out / "notes.json").read_text())
    assert (note["source"], note["code"], note["level"]) == ("analysis `main`", "design", "warning")


def test_the_versions_of_the_diffusion_chain_and_of_quality_control(tmp_path, client, monkeypatch):
    study = dwi_study(tmp_path)
    run(study.file, client, until="native")
    monkeypatch.setattr(s4_quality, "VERSION", s4_quality.VERSION + 1)
    assert redone(study, client, until="native") == {"quality"}
    monkeypatch.setattr(DwiInput, "version", 2)
    assert redone(study, client, until="native") == {"subjects", "quality"} and len(stamps(study.out / "subjects")) == 2
