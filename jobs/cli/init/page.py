"""The text of a study file, with a comment for each choice and question."""

import json
import re
from typing import Any

QUESTION = "QUESTION: "


class Page:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.comments: list[str] = []

    def say(self, text: str) -> None:
        self.comments.append(text := " ".join("".join(c if c.isprintable() else " " for c in text).split()))
        self.lines.append(f"# {text}")

    def set(self, key: str, value: Any, *, used: bool = True, indent: str = "") -> None:
        self.lines.append(f"{indent}{'' if used else '# '}{key}: {_as_yaml(value)}")


def _as_yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_as_yaml(key)}: {_as_yaml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_as_yaml, value)) + "]"
    if isinstance(value, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_./-]*", value) and value.casefold() != "null":
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())
