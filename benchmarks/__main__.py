"""Run every benchmark, or those named, and write their figures into docs/benchmarks.md."""

import re
import subprocess
import sys
import time
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/benchmarks.md"

_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
_NUMBER = r"\d+(?:[.,]\d+)*(?:e-?\d+)?"


def names_in(page: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"`benchmarks\.(\w+)`", page)))


def updated(page: str, name: str, output: str) -> tuple[str, list[str]]:
    """Put each printed table or sentence in the place of the one that differs from it in numbers alone.

    Also give what has no such place in the benchmark's section.
    """
    start = page.index(f"`benchmarks.{name}`")
    end = len(page) if (found := page.find("\n## ", start)) < 0 else found
    section, unplaced, position = page[start:end], [], 0
    tables = [(each, _any_numbers(each.partition("\n")[0]) + r"\n(?:\|.*\n)+") for each in _TABLE.findall(output)]
    sentences = [(each, _any_numbers(each)) for each in _TABLE.sub("", output).splitlines() if each]
    for text, old in tables + sentences:
        if match := (pattern := re.compile(old)).search(section, position) or pattern.search(section):
            section, position = section[: match.start()] + text + section[match.end() :], match.start() + len(text)
        else:
            unplaced.append(text)
    return page[:start] + section + page[end:], unplaced


def _any_numbers(text: str) -> str:
    return _NUMBER.join(r"\s+".join(map(re.escape, words.split(" "))) for words in re.split(_NUMBER, text))


if __name__ == "__main__":
    known = names_in(PAGE.read_text(encoding="utf-8"))
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Known: {', '.join(known)}.")
    failed = []
    for wanted in sys.argv[1:] or known:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", f"benchmarks.{wanted}"], stdout=subprocess.PIPE, text=True, check=False
        )
        if done.returncode:
            failed.append(wanted)
            continue
        text, spare = updated(PAGE.read_text(encoding="utf-8"), wanted, done.stdout)
        PAGE.write_text(text, encoding="utf-8")
        said = f"{wanted}: written, after {(time.perf_counter() - start) / 60:.0f} min."
        print(said, *(["Not on the page:", *spare] if spare else []), sep="\n", flush=True)
    sys.exit(f"Failed, and left as they were: {', '.join(failed)}." if failed else 0)
