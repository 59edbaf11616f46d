"""The report: one HTML file with everything in it."""

import warnings
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from neurocohort.jobs.report.cohort import cohort_table
from neurocohort.jobs.report.parts import Part
from neurocohort.jobs.report.side_by_side import side_by_side
from neurocohort.jobs.study import Study
from neurocohort.storage.datasets import open_store
from neurocohort.storage.exports import write_file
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
    out, sections = study.out, []
    cohort, results = open_store(out.cohort), {}
    for name, analysis in study.analyses.items():
        attrs = read_attrs(out.result(name))
        parts: list[Part] = []
        if attrs.get("kind") != analysis.kind:
            lines = ["This analysis has not been run."]
        elif attrs["cohort_key"] != cohort.attrs["key"]:
            lines = ["The cohort has changed since this analysis was run. Run it again."]
        else:
            result = results[name] = open_store(out.result(name))
            with warnings.catch_warnings():
                # A label in a script that the font lacks is drawn as boxes; the tables hold it whole.
                warnings.filterwarnings("ignore", message="Glyph .* missing from")
                lines, parts = analysis.summary(result), analysis.section(result)
        sections.append({"name": name, "lines": lines, "parts": parts})
    notes = [*more_notes, *(out.notes.read_text(encoding="utf-8").splitlines() if out.notes.exists() else ())]
    source = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True).from_string(source)
    html = page.render(
        title=study.title or study.file.stem,
        notes=notes,
        cohort=cohort_table(cohort),
        sections=sections,
        compared=side_by_side(study, results),
        versions=cohort.attrs["versions"],
    )
    write_file(out.report, html.encode())
