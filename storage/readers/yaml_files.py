"""YAML read as plain mappings, lists and text."""

from pathlib import Path
from typing import Any

import yaml

from neurocohort.storage.errors import InputError, Note
from neurocohort.storage.readers.text import read_text

MAX_YAML_BYTES = 2**20
MAX_YAML_VALUES = 100_000
MAX_YAML_DEPTH = 32

_TYPED_QUOTES = "“”‘’"


class _TextLoader(yaml.SafeLoader):
    """Leaves every scalar as text: YAML's guesses make the id 0050772 an octal number, and the site NO false."""

    yaml_implicit_resolvers = {  # noqa: RUF012 (PyYAML's attribute)
        letter: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for letter, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_document(self, node: yaml.Node) -> Any:
        _check_nodes(node)
        return super().construct_document(node)


def read_yaml(path: Path, notes: list[Note]) -> Any:
    text = read_text(path, notes, limit=MAX_YAML_BYTES).replace("\u00a0", " ")
    try:
        return yaml.load(text, _TextLoader)
    except RecursionError:
        limits = f"the limit of {MAX_YAML_DEPTH} levels, or its aliases past the limit of {MAX_YAML_VALUES:,} values"
        raise InputError(f"{path} is nested past {limits}.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        source = [*text.split("\n"), ""][line]
        hint = " Indent with spaces, not tabs." if "\t" in source else ""
        if "\\" in source:
            hint += " Write paths with forward slashes."
        elif "{id}" in source or "}/" in source:
            hint += ' A path that holds braces needs quotes: "{id}/fa.nii.gz".'
        raise InputError(f"{path}, line {line + 1}: {error.problem}, which is not valid YAML.{hint}") from None
    except (yaml.YAMLError, ValueError, KeyError) as error:
        raise InputError(f"{path} is not valid YAML ({' '.join(str(error).split())}).") from None


def _check_nodes(root: yaml.Node) -> None:
    """Hold a document to the limits before its aliases are expanded, and reject slips that YAML would accept."""
    nodes = [(root, 0)]
    for node, depth in nodes:
        if len(nodes) > MAX_YAML_VALUES or depth > MAX_YAML_DEPTH:
            raise RecursionError
        if isinstance(node, yaml.SequenceNode):
            nodes += [(item, depth + 1) for item in node.value]
        elif isinstance(node, yaml.MappingNode):
            nodes += [(value, depth + 1) for _, value in node.value]
            keys: dict[str, yaml.Node] = {}
            for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<"):
                if keys.setdefault(key.value, key) is not key:
                    raise yaml.MarkedYAMLError(None, None, f"the key `{key.value}` comes twice", key.start_mark)
        elif len(node.value) > 1 and node.value[0] in _TYPED_QUOTES and node.value[-1] in _TYPED_QUOTES:
            raise yaml.MarkedYAMLError(None, None, f"{node.value} is in typographic quotes", node.start_mark)
