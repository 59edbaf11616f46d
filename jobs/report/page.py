"""The report: one HTML file with everything in it, and its figures as files."""

import base64
import hashlib
import io
import re
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import xarray as xr
from jinja2 import Environment, StrictUndefined, Template
from markupsafe import Markup

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.report.cohort import cohort_table
from neurocohort.jobs.report.differences import across_analyses, comparisons, corrected_tests
from neurocohort.jobs.report.methods import cited_in, preparation
from neurocohort.jobs.report.parts import OPENING_LINES, Part, Picture, Section
from neurocohort.jobs.report.quality import quality_section
from neurocohort.jobs.report.side_by_side import side_by_side
from neurocohort.jobs.report.wording import Caution
from neurocohort.storage.places import Place, names_in, read_file, remove, write_file
from neurocohort.storage.stores.atomic import read_attrs
from neurocohort.storage.stores.datasets import load_store
from neurocohort.storage.stores.notes import load_notes
from neurocohort.storage.writers.tables import write_table

_MOST_NOTES = 200
_SCRIPTS = "surface_viewer.js", "volume_viewer.js"
_ACROSS = {
    "tests": "The analyses' main tests were corrected for their number (Holm 1979).",
    "comparisons": "Models on the same splits were compared by the corrected resampled t of Nadeau and Bengio 2003, "
    "with its allowance for the overlap of training sets enlarged.",
}


def write_page(
    study: Study, cohort: xr.Dataset, sections: list[Section], more_warnings: Sequence[str], ending: str
) -> None:
    out, compared = study.out, side_by_side(sections)
    _save_figures(out.figures, {"side-by-side": compared} | {each.name: each.parts for each in sections}, ending)
    notes, people = load_notes(out), cohort_table(cohort)
    headings = ["Characteristic", *people.header[1:]]
    write_table(out.tables / "cohort.tsv", dict(zip(headings, zip(*people.rows, strict=True), strict=True)))
    across = {"tests": corrected_tests(sections), "comparisons": comparisons(sections)}
    for name, columns in across.items():
        write_table(out.tables / f"{name}.tsv", columns) if columns else remove(out.tables / f"{name}.tsv")
    cautions = [
        f"{each.name}: {line}" for each in sections for line in each.lines[OPENING_LINES:] if isinstance(line, Caution)
    ]
    others = [str(note) for note in notes if note.level != "warning"]
    methods = [preparation(cohort), *(f"{each.name}: {each.methods}" for each in sections if each.methods)]
    methods += [text for name, text in _ACROSS.items() if across[name]]
    html = render_page(
        title=study.title or study.file.stem.strip("<>"),
        sections=sections,
        warnings=[*more_warnings, *(str(note) for note in notes if note.level == "warning"), *cautions],
        notes=others[:_MOST_NOTES],
        more_notes=len(others[_MOST_NOTES:]),
        cohort=people,
        quality=quality_section(load_store(out.quality)) if read_attrs(out.quality) else [],
        compared=compared,
        across=across_analyses(*across.values()),
        methods=methods,
        versions=cohort.attrs["versions"]
        | {key: v for each in sections for key, v in each.result.attrs.get("versions", {}).items()},
    )
    write_file(out.report, html.encode())


def render_page(**values: Any) -> str:
    """A page without a ``cohort`` has only its ``title``, ``sections``, ``warnings`` and ``methods``."""
    script = "\n".join(map(_resource, _SCRIPTS))
    absent: dict[str, Any] = dict.fromkeys(("cohort", "across", "quality", "compared"))
    return _template().render(
        absent | {"versions": {"neurocohort": version("neurocohort")}} | values,
        references=cited_in(values["methods"]),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


@cache
def _template() -> Template:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["worded"] = _with_code
    return environment.from_string(_resource("page.html.jinja"))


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
