"""The report: one HTML file with everything in it, and its figures as files."""

import base64
import hashlib
import io
import re
from collections.abc import Sequence
from functools import cache, partial
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import xarray as xr
from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from markupsafe import Markup

from neurocohort.jobs.config.study import Study
from neurocohort.jobs.report.cohort import cohort_in_words, cohort_table
from neurocohort.jobs.report.differences import across_analyses, comparisons, corrected_tests, lost_by_correction
from neurocohort.jobs.report.methods import study_methods
from neurocohort.jobs.report.parts import Chapter, Marked, Part, Picture, Section
from neurocohort.jobs.report.private_paths import folders_of, without_folders
from neurocohort.jobs.report.quality import quality_chapter
from neurocohort.jobs.report.references import Paragraph, cited_in
from neurocohort.jobs.report.side_by_side import side_by_side
from neurocohort.jobs.report.wording import counted
from neurocohort.storage.places import Place
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.datasets import load_store
from neurocohort.storage.stores.forgotten import Forgotten
from neurocohort.storage.stores.notes import load_notes
from neurocohort.storage.stores.output import REPORT
from neurocohort.storage.writers.exports import Exports

_MOST_NOTES = 200
_SCRIPTS = "navigation.js", "surface_viewer.js", "volume_viewer.js"


def write_page(
    study: Study, cohort: xr.Dataset, sections: list[Section], more_warnings: Sequence[str], ending: str
) -> None:
    out = study.out
    people = cohort_table(cohort)
    shown = partial(without_folders, folders=folders_of(study))
    notes = [note._replace(source=shown(note.source), text=shown(note.text)) for note in load_notes(out)]
    headings = ["Characteristic", *people.header[1:]]
    exports = Exports(out, REPORT)
    exports.table("cohort", dict(zip(headings, zip(*people.rows, strict=True), strict=True)))
    across = {"tests": corrected_tests(sections), "comparisons": comparisons(sections)}
    for name, columns in across.items():
        if columns:
            exports.table(name, columns)
    others = [str(note) for note in notes if note.level != "warning"]
    if more := len(others[_MOST_NOTES:]):
        others[_MOST_NOTES:] = [f"`notes.txt` has {more:,} more."]
    quality = load_store(out.quality) if read_attrs(out.quality) else None
    forgotten = Forgotten.of(out)
    excluded = [subject for subject in study.exclude if subject not in forgotten]
    checks = quality_chapter(quality, out, excluded) if quality else Chapter("quality", "", [])
    compared = Chapter("side-by-side", "Maps side by side", side_by_side(sections))
    figures = {"quality-control": checks.parts, compared.id: compared.parts}
    exports.contents |= _figure_files(out.figures, figures | {each.name: each.parts for each in sections}, ending)
    versions = cohort.attrs["versions"].copy()
    for each in sections:
        versions |= each.result.attrs.get("versions", {})
    methods = study_methods(cohort, quality, sections, [name for name, columns in across.items() if columns], versions)
    html = render_page(
        title=study.title or study.file.stem.strip("<>"),
        cohort=cohort_in_words(cohort),
        sections=sections,
        warnings=[
            *more_warnings,
            *(str(note) for note in notes if note.level == "warning"),
            *(line for each in sections for line in each.cautions),
            *lost_by_correction(across["tests"]),
        ],
        before=[
            Chapter("cohort", "Cohort", [people], counted(len(others), "note") if others else "", (), others),
            checks,
        ],
        after=[compared, Chapter("across", "Across analyses", [*across_analyses(*across.values())])],
        methods=methods,
        versions=versions,
    )
    references = cited_in(methods)
    text = [*(f"{heading}. {text}" for heading, text in methods), "References", *(each.cited for each in references)]
    exports.contents[out.methods] = "\n\n".join(text).encode() + b"\n"
    exports.contents[out.bibliography] = "\n".join(each.bibtex for each in references).encode()
    exports.contents[out.report] = html.encode()
    exports.save()


def render_page(
    *,
    sections: Sequence[Section],
    methods: Sequence[Paragraph],
    before: Sequence[Chapter] = (),
    after: Sequence[Chapter] = (),
    **values: Any,
) -> str:
    """It needs a ``title`` and ``warnings`` too. A page without a ``cohort`` is short, and nothing on it is folded."""
    script = "\n".join(map(_resource, _SCRIPTS))
    return _template().render(
        {"cohort": "", "versions": {"neurocohort": version("neurocohort")}} | values,
        sections=sections,
        chapters=[each for each in (*before, *(section.chapter for section in sections), *after) if each.parts],
        methods=methods,
        references=cited_in(methods),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


@cache
def _template() -> Template:
    loader = FunctionLoader(_resource)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, loader=loader)
    environment.filters["worded"] = _with_code
    environment.tests["marked"] = lambda cell: isinstance(cell, Marked)
    return environment.get_template("page.html.jinja")


def _figure_files(folder: Place, parts: dict[str, list[Part]], ending: str) -> dict[Place, bytes]:
    """Give the contents of the figures, numbered as they come in each section, and of the list of their captions."""
    contents = {}
    captions = []
    for name, section_parts in parts.items():
        for number, picture in enumerate((part for part in section_parts if isinstance(part, Picture)), start=1):
            formats = {"png": base64.b64decode(picture.png)}
            if ending != "png" and picture.figure:
                picture.figure.savefig(drawn := io.BytesIO(), format=ending, dpi=300)
                formats[ending] = drawn.getvalue()
            for suffix, content in formats.items():
                file = f"{name}_{number:02}.{suffix}"
                contents[folder / file] = content
                captions.append(f"{file}: {' '.join(picture.caption.split())}\n")
    if captions:
        contents[folder / "captions.txt"] = "".join(captions).encode()
    return contents


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _with_code(text: str) -> Markup:
    """Set what is in backticks as code. All of it is escaped first."""
    return Markup(re.sub("`([^`]+)`", r"<code>\1</code>", str(Markup.escape(text))))
