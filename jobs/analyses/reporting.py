"""Gathering each analysis's part of the report from its stored result."""

import warnings
from typing import Any

import xarray as xr

from neurocohort.jobs.analyses.registry import outputs_of
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.report.page import write_page
from neurocohort.jobs.report.parts import Section
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.datasets import load_cohort_labels, load_store


def write_report(study: Study, *more_warnings: str, figure_format: str = "png") -> None:
    """Write the report from what is stored. A result of an earlier cohort is named, and not shown."""
    cohort = load_cohort_labels(study.out.cohort)
    with warnings.catch_warnings():
        # A label in a script that the font lacks is drawn as boxes; the tables hold it whole.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        sections = [_section(study, name, cohort) for name in study.analyses]
        write_page(study, cohort, sections, more_warnings, figure_format)


def _section(study: Study, name: str, cohort: xr.Dataset) -> Section:
    attrs, kind = read_attrs(study.out.result(name)), study.analyses[name].kind
    if attrs.get("kind") != kind:
        return Section(name, ["This analysis has not been run."], [])
    if not _is_of(attrs, cohort.attrs):
        return Section(name, ["The cohort has changed since this analysis was run. Run it again."], [])
    if (study.out.outdated / name).exists():
        return Section(name, ["The study has changed since this analysis was run. Run it again."], [])
    result, outputs = load_store(study.out.result(name)), outputs_of(kind)
    findings = outputs.findings(result) if outputs.findings else {}
    texts = outputs.lines(result), outputs.section(result)
    return Section(name, *texts, result, outputs.methods(result), findings, outputs.tests(result))


def _is_of(result: dict[str, Any], cohort: dict[str, Any]) -> bool:
    """Tell from their attributes whether a cohort still holds what a result used."""
    if "uses" in result and "parts" in cohort:
        return all(cohort["parts"].get(name) == key for name, key in result["uses"].items())
    return bool(result["cohort_key"] == cohort["key"])


def edits_since_run(study: Study) -> list[str]:
    last_run = study.out.notes.stat().st_mtime if study.out.notes.exists() else 0
    files = [study.participants, *([study.atlas.path, study.atlas.names] if study.atlas else [])]
    return [
        f"{path.name} has been saved since the last run. These are the results of that run."
        for path in (study.file, *map(study.locate, filter(None, files)))
        if last_run and path.exists() and path.stat().st_mtime > last_run
    ]
