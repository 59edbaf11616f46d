"""Write the tables of stores.md from the registry of stored variables."""

from pathlib import Path

from neurocohort.storage.variables import VARIABLES

PAGE = Path(__file__).with_name("stores.md")


def page() -> str:
    text = "".join(PAGE.read_text(encoding="utf-8").partition("-->\n")[:2])
    for kind, variables in VARIABLES.items():
        text += f"\n## {kind}\n\n| Variable | Dimensions | Meaning |\n|---|---|---|\n"
        text += "".join(f"| `{name}` | {entry.dims} | {entry.meaning} |\n" for name, entry in variables.items())
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
