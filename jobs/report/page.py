"""The report: one HTML file with everything in it, and its figures as files."""

import base64
import hashlib
import io
import re
import warnings
from importlib.resources import files
from typing import Any, NamedTuple

import xarray as xr
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from neurocohort.jobs.analyses.wording import Caution
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.report.cohort import cohort_table
from neurocohort.jobs.report.methods import cited_in, preparation
from neurocohort.jobs.report.parts import Part, Picture
from neurocohort.jobs.report.quality import quality_section
from neurocohort.jobs.report.side_by_side import side_by_side
from neurocohort.storage.places import Place, names_in, read_file, remove, write_file
from neurocohort.storage.stores.atomic import read_attrs
from neurocohort.storage.stores.datasets import load_cohort_labels, load_store
from neurocohort.storage.stores.notes import load_notes

_OPENING_LINES, _MOST_NOTES = 2, 200
_SCRIPTS = "surface_viewer.js", "volume_viewer.js"


class Section(NamedTuple):
    name: str
    lines: list[str]
    parts: list[Part]

    @property
    def opening(self) -> list[str]:
        return self.lines[:_OPENING_LINES]

    @property
    def rest(self) -> list[str]:
        return [line for line in self.lines[_OPENING_LINES:] if not isinstance(line, Caution)]


def edits_since_run(study: Study) -> list[str]:
    last_run = study.out.notes.stat().st_mtime if study.out.notes.exists() else 0
    return [
        f"{path.name} has been saved since the last run. These are the results of that run."
        for path in (study.file, study.locate(study.participants))
        if last_run and path.exists() and path.stat().st_mtime > last_run
    ]


def write_report(study: Study, *more_warnings: str, figure_format: str = "png") -> None:
    """Write the report from what is stored. A result of an earlier cohort is named, and not shown."""
    out, cohort = study.out, load_cohort_labels(study.out.cohort)
    with warnings.catch_warnings():
        # A label in a script that the font lacks is drawn as boxes; the tables hold it whole.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        sections, results = _sections(study, cohort)
        compared = side_by_side(study, results)
        _save_figures(
            out.figures, {"side-by-side": compared} | {each.name: each.parts for each in sections}, figure_format
        )
    notes = load_notes(out)
    cautions = [
        f"{each.name}: {line}" for each in sections for line in each.lines[_OPENING_LINES:] if isinstance(line, Caution)
    ]
    others = [str(note) for note in notes if note.level != "warning"]
    methods = [
        preparation(cohort),
        *(f"{name}: {study.analyses[name].methods(each)}" for name, each in results.items()),
    ]
    script = "\n".join(map(_resource, _SCRIPTS))
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["worded"] = _with_code
    html = environment.from_string(_resource("page.html.jinja")).render(
        title=study.title or study.file.stem,
        sections=sections,
        warnings=[*more_warnings, *(str(note) for note in notes if note.level == "warning"), *cautions],
        notes=others[:_MOST_NOTES],
        more_notes=len(others[_MOST_NOTES:]),
        cohort=cohort_table(cohort),
        quality=quality_section(load_store(out.quality)) if read_attrs(out.quality) else [],
        compared=compared,
        methods=methods,
        references=cited_in(methods),
        versions=cohort.attrs["versions"]
        | {key: v for each in results.values() for key, v in each.attrs["versions"].items()},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_file(out.report, html.encode())


def _sections(study: Study, cohort: xr.Dataset) -> tuple[list[Section], dict[str, xr.Dataset]]:
    sections, results = [], {}
    for name, analysis in study.analyses.items():
        attrs = read_attrs(study.out.result(name))
        if attrs.get("kind") != analysis.kind:
            sections.append(Section(name, ["This analysis has not been run."], []))
        elif not _is_of(attrs, cohort.attrs):
            sections.append(Section(name, ["The cohort has changed since this analysis was run. Run it again."], []))
        else:
            result = results[name] = load_store(study.out.result(name))
            sections.append(Section(name, analysis.summary(result), analysis.section(result)))
    return sections, results


def _is_of(result: dict[str, Any], cohort: dict[str, Any]) -> bool:
    """Tell from their attributes whether a cohort still holds what a result used."""
    if "uses" in result and "parts" in cohort:
        return all(cohort["parts"].get(name) == key for name, key in result["uses"].items())
    return bool(result["cohort_key"] == cohort["key"])


def _save_figures(folder: Place, parts: dict[str, list[Part]], ending: str) -> None:
    """Number them as they come in each section. Those of an earlier report go, as they may show other results."""
    captions = folder / "captions.txt"
    earlier = {line.partition(": ")[0] for line in (read_file(captions) or b"").decode().splitlines()}
    lines = {}
    for name, own in parts.items():
        for number, picture in enumerate((part for part in own if isinstance(part, Picture)), start=1):
            contents = {"png": base64.b64decode(picture.png)}
            if ending != "png" and picture.figure:
                picture.figure.savefig(content := io.BytesIO(), format=ending, dpi=300)
                contents[ending] = content.getvalue()
            for suffix, each in contents.items():
                write_file(folder / (file := f"{name}_{number:02}.{suffix}"), each)
                lines[file] = " ".join(picture.caption.split())
    for file in (earlier - lines.keys()) & set(names_in(folder)):
        remove(folder / file)
    if lines or earlier:
        write_file(captions, "".join(f"{file}: {text}\n" for file, text in lines.items()).encode())


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _with_code(text: str) -> Markup:
    """Set what is in backticks as code. All of it is escaped first."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(Markup.escape(text))))
