"""Write the reference parts of study-file.md, stores.md and api.md, and the JSON Schema, from the code."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from neurocohort import jobs, pipeline, storage
from neurocohort.jobs.analyses.registry import KINDS, AnyOptions, WholeStudy, function_of
from neurocohort.jobs.config.inputs import Input
from neurocohort.jobs.config.schema import SCHEMA_NAME, schema_text
from neurocohort.jobs.config.study import Study
from neurocohort.storage.stores.variables import VARIABLES

DOCS = Path(__file__).parent


def table(header: str, rows: list[tuple[str, ...]]) -> str:
    return f"| {header} |\n|{'---|' * len(rows[0])}\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for each in get_args(annotation) for model in sections_in(each)]


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, [], {}) or isinstance(value, BaseModel):
        return ""
    return f"`{yaml.safe_dump([value], default_flow_style=True).strip()[1:-1]}`"


def keys_of(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str, str]]:
    for key, field in sorted(model.model_fields.items(), key=lambda item: bool(prefix) or item[0] != "path"):
        if key != "kind":
            yield f"`{prefix}{key}`", default_of(field), field.description or ""
        for section in sections_in(field.annotation) if key not in ("inputs", "analyses") else ():
            yield from keys_of(section, f"{prefix}{key}.")


def by_kind(union: Any) -> list[tuple[str, ...]]:
    """List a key once for all kinds in which it means the same; the most widely shared come first."""
    kinds: dict[tuple[str, str, str], list[str]] = {}
    for model in sections_in(union):
        for row in keys_of(model):
            kinds.setdefault(row, []).extend(get_args(model.model_fields["kind"].annotation))
    everything = [kind for model in sections_in(union) for kind in get_args(model.model_fields["kind"].annotation)]
    ordered = sorted(kinds, key=lambda row: (len(kinds[row]) < 4, [everything.index(kind) for kind in kinds[row]]))
    return [("all" if kinds[row] == everything else ", ".join(kinds[row]), *row) for row in ordered]


def entry(name: str, item: Any) -> str:
    """Give a public name's signature and docstring, with its example as code."""
    text = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", inspect.cleandoc(item.__doc__).replace("``", "`"))
    text = re.sub(r"(?s)Parameters\n---.*", r"```text\n\g<0>\n```", text)
    if isinstance(item, type) and issubclass(item, Exception):
        return f"{text}\n"
    plain = [each.replace(annotation=each.empty) for each in inspect.signature(item).parameters.values()]
    call = textwrap.fill(f"{name}{inspect.Signature(plain)}", 100, subsequent_indent="    ", break_on_hyphens=False)
    return f"```python\n{call}\n```\n\n{text}\n"


def pages() -> dict[Path, str]:
    generated = {
        "stores.md": {
            kind: table("Variable | Dimensions | Meaning", [(f"`{name}`", *entry) for name, entry in variables.items()])
            for kind, variables in (VARIABLES | {kind: vars(function_of(kind))["variables"] for kind in KINDS}).items()
        },
        "api.md": {
            f"{package.__name__}.{name}": entry(name, getattr(package, name))
            for package in (pipeline, jobs, storage)
            for name in package.__all__
        },
        "study-file.md": {
            "Top level": table("Key | Default | Meaning", list(keys_of(Study))),
            "Keys of inputs": table("`kind` | Key | Default | Meaning", by_kind(Input)),
            "Keys of analyses": table("`kind` | Key | Default | Meaning", by_kind(AnyOptions)),
        },
    }
    found = {DOCS / SCHEMA_NAME: schema_text(WholeStudy)}
    for name, sections in generated.items():
        written = "".join((DOCS / name).read_text(encoding="utf-8").partition("-->\n")[:2])
        found[DOCS / name] = written + "".join(f"\n## {title}\n\n{text}" for title, text in sections.items())
    return found


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
