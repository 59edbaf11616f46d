"""The report: one HTML file with everything in it."""

import base64
import hashlib
import warnings
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from neurocohort.jobs.report.cohort import cohort_table
from neurocohort.jobs.report.parts import Part, Viewer
from neurocohort.jobs.report.quality import quality_section
from neurocohort.jobs.report.side_by_side import side_by_side
from neurocohort.jobs.study import Study
from neurocohort.storage.datasets import load_cohort_labels, load_store
from neurocohort.storage.places import read_file, write_file
from neurocohort.storage.stores import read_attrs


def edits_since_run(study: Study) -> list[str]:
    last_run = study.out.notes.stat().st_mtime if study.out.notes.exists() else 0
    return [
        f"{path.name} has been saved since the last run. These are the results of that run."
        for path in (study.file, study.locate(study.participants))
        if last_run and path.exists() and path.stat().st_mtime > last_run
    ]


def write_report(study: Study, *more_notes: str) -> None:
    """Write the report from what is stored. A result of an earlier cohort is named, and not shown."""
    out, sections = study.out, list[dict[str, Any]]()
    cohort, results = load_cohort_labels(out.cohort), {}
    for name, analysis in study.analyses.items():
        attrs = read_attrs(out.result(name))
        parts: list[Part] = []
        if attrs.get("kind") != analysis.kind:
            lines = ["This analysis has not been run."]
        elif not _is_of(attrs, cohort.attrs):
            lines = ["The cohort has changed since this analysis was run. Run it again."]
        else:
            result = results[name] = load_store(out.result(name))
            with warnings.catch_warnings():
                # A label in a script that the font lacks is drawn as boxes; the tables hold it whole.
                warnings.filterwarnings("ignore", message="Glyph .* missing from")
                lines, parts = analysis.summary(result), analysis.section(result)
        sections.append({"name": name, "lines": lines, "parts": parts})
    notes = [*more_notes, *(read_file(out.notes) or b"").decode().splitlines()]
    source = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(source)
    script = files(__package__).joinpath("surface_viewer.js").read_text(encoding="utf-8")
    html = page.render(
        script=script if any(isinstance(part, Viewer) for each in sections for part in each["parts"]) else "",
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        title=study.title or study.file.stem,
        notes=notes,
        cohort=cohort_table(cohort),
        quality=quality_section(load_store(out.quality)) if read_attrs(out.quality) else [],
        sections=sections,
        compared=side_by_side(study, results),
        versions=cohort.attrs["versions"],
    )
    write_file(out.report, html.encode())


def _is_of(result: dict[str, Any], cohort: dict[str, Any]) -> bool:
    """Tell from their attributes whether a cohort still holds what a result used."""
    if "uses" in result and "parts" in cohort:
        return all(cohort["parts"].get(name) == key for name, key in result["uses"].items())
    return bool(result["cohort_key"] == cohort["key"])
