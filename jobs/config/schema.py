"""The study file's JSON Schema, for editors."""

import json
from typing import Any

from neurocohort.jobs.config.study import Study

SCHEMA_NAME = "study.schema.json"


def schema_text(model: type[Study]) -> str:
    schema: dict[str, Any] = model.model_json_schema() | {"title": "Study"}
    for section in [schema, *schema["$defs"].values()]:
        section |= {"additionalProperties": False, "type": ["object", "null"]}
        for key, field in section["properties"].items():
            outer = {name: field.pop(name) for name in ("description", "default") if name in field}
            section["properties"][key] = _as_lenient(field) | outer
    return json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}, indent=1) + "\n"


def _as_lenient(node: dict[str, Any]) -> dict[str, Any]:
    """Allow what the reader does: a number for text, one value for a list, and nothing for an empty section."""
    node = {key: value for key, value in node.items() if key not in ("title", "discriminator")}
    if choices := node.pop("oneOf", None) or node.get("anyOf"):
        node["anyOf"] = [_as_lenient(each) for each in choices]
    if isinstance(node.get("additionalProperties"), dict):
        node |= {"additionalProperties": _as_lenient(node["additionalProperties"]), "type": ["object", "null"]}
    if node.get("type") == "string" and not node.keys() & {"enum", "const"}:
        node["type"] = ["string", "number", "boolean"]
    if node.get("type") == "array":
        item = _as_lenient(node["items"])
        return {"anyOf": [node | {"items": item}, item, {"type": "null"}]}
    return node
