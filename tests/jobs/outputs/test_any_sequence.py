"""Random commands and edits of a study, with files of the user's at random places in and around its output."""

import copy
import json
import re
import shutil
import tempfile
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from neurocohort.jobs.cli import app
from neurocohort.storage import open_results
from outputs import assert_same_stores, contents_of, files_in, stores_in
from studies import QUICK, map_study

FOLDERS = ["", "tables", "maps", "figures", "figures/qc", "results", "models", "subjects", "runs", "earlier/tables"]
FOLDERS += ["cohort.zarr", "results/main.zarr", "results/main.zarr/score", "subjects/sub-03.zarr", "models/main.zarr"]
NAMES = ["mine.txt", "main_mine.tsv", "main_gm_mine.nii.gz", "main_07.png", "sub-03.jpg"]
# Names that some run writes.
TAKEN = ["report.html", "notes.json", "report_references.bib", "tables/main_sites.tsv", "tables/extra_subjects.tsv"]
TAKEN += ["maps/main_wm_weight.nii.gz", "figures/main_01.png", "earlier/report.html", "scores.tsv", "scores_notes.txt"]
OF_LEFTOVERS = "leftover-result", "leftover-subjects", "forgotten"


class World:
    """A study, and all the files that its user has written or changed."""

    def __init__(self, root, output, client):
        self.study = map_study(root, 22)
        self.study.settings |= {"site": "scanner", "output": output}
        self.file = root / "study.yaml"
        self.client = client
        self.forgotten = set()
        self.users = {}
        self.save()
        self.users |= {path: path.read_bytes() for path in files_in(root).values()}

    def save(self):
        self.study.table.to_csv(table := self.study.root / "participants.tsv", sep="\t", index=False)
        self.file.write_text(yaml.safe_dump(self.study.settings, sort_keys=False))
        self.users |= {path: path.read_bytes() for path in (table, self.file)}

    def command(self, name, *arguments):
        cluster = ["--scheduler", self.client.scheduler.address] if name in ("run", "predict") else []
        result = CliRunner().invoke(app, [name, *map(str, arguments), *cluster], catch_exceptions=False)
        assert result.exit_code in (0, 2), result.output
        assert {path: path.read_bytes() for path in self.users} == self.users
        return result

    def put(self, base, name):
        path = (self.study.out if base == "output" else self.study.root) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        self.users[path] = f"The user's file {len(self.users)}".encode()
        path.write_bytes(self.users[path])

    def edit_one_of_ours(self, number):
        paths = [*self.study.out.glob("report*"), *self.study.out.glob("tables/*"), *self.study.root.glob("scores*")]
        if paths:
            path = sorted(paths)[number % len(paths)]
            self.users[path] = path.read_bytes() + b"A remark"
            path.write_bytes(self.users[path])

    def edit(self, what):
        keys, analyses = self.study.settings, self.study.settings["analyses"]
        if what == "site":
            keys["site"] = None if keys["site"] else "scanner"
        elif what == "input":
            ((name, entry),) = keys["inputs"].items()
            keys["inputs"] = {"wm" if name == "gm" else "gm": entry}
        elif what == "analysis" and not analyses.pop("extra", None):
            analyses["extra"] = {"kind": "pca"}
        elif what == "kind":
            analyses["main"] = {"kind": "pca"} if analyses["main"]["kind"] == "classify" else QUICK
        elif what == "exclude":
            keys["exclude"] = [] if keys.get("exclude") else ["sub-04"]
        elif what == "rename":
            del self.users[self.file]
            self.file = self.file.rename(self.file.with_name(f"{self.file.stem}2.yaml"))
        self.save()

    def run(self, *options):
        """Do as a message says: move the files that it names, all of which have to be the user's."""
        while (result := self.command("run", self.file, *options)).exit_code:
            named = re.search(r"(?m)^(.*?)( and \d+ more)?: not written by neurocohort", result.output)
            assert named, result.output
            for path in map(Path, named[1].split(", ")):
                theirs = [file for file in self.users if file.is_relative_to(path)]
                assert theirs, result.output
                aside = Path(tempfile.mkdtemp(dir=self.study.root)) / path.name
                path.rename(aside)
                self.users |= {aside / file.relative_to(path): self.users.pop(file) for file in theirs}

    def run_another_study(self):
        other = copy.deepcopy(self.study.settings) | {"seed": 1}
        (file := self.study.root / "other.yaml").write_text(yaml.safe_dump(other))
        assert "holds the results of" in self.command("run", file).output
        file.unlink()

    def report(self):
        self.command("report", self.file, "--figures", "svg")

    def predict(self):
        table = self.study.root / "participants.tsv"
        self.command("predict", self.study.out / "models/main.zarr", table, "-o", self.study.root / "scores.tsv")

    def forget(self):
        assert "Removed." in self.command("forget", self.file, "sub-03").output
        self.forgotten.add("sub-03")

    def assert_like_a_first_run(self, root):
        fresh = map_study(root, 22)
        # A store's key holds the time of its file.
        for subject in fresh.table["participant_id"]:
            shutil.copy2(self.study.map(subject), fresh.map(subject))
        fresh.settings = self.study.settings
        fresh.table = self.study.table[~self.study.table["participant_id"].isin(self.forgotten)]
        assert not self.command("run", fresh.file.rename(root / self.file.name)).exit_code
        out = self.study.out
        for folder in ("tables", "maps", "figures"):
            assert self.ours_in(out / folder) == self.ours_in(fresh.out / folder), folder
        assert set(open_results(out)) == set(self.study.settings["analyses"])
        assert_same_stores(out, fresh.out, stores_in(fresh.out))
        assert (out / "report_methods.txt").read_text() == (fresh.out / "report_methods.txt").read_text()
        notes, reports = zip(*(self.shown_in(each) for each in (self.study, fresh)), strict=True)
        assert notes[0] == notes[1] and reports[0] == reports[1]

    def ours_in(self, folder):
        contents = contents_of(folder).items()
        return {name: content for name, content in contents if folder / name not in self.users and "sub-" not in name}

    @staticmethod
    def shown_in(study):
        """Give the notes, and the report from its quality control on. What comes before may name leftovers."""
        notes = json.loads((study.out / "notes.json").read_text().replace(str(study.root), ""))
        report = (study.out / "report.html").read_text().partition('id="quality"')[2]
        assert report
        return [note for note in notes if note["code"] not in OF_LEFTOVERS], report


def step(method, *arguments):
    return st.tuples(st.just(method), *arguments)


ANYWHERE = st.tuples(st.sampled_from(FOLDERS), st.sampled_from(NAMES)).map(lambda parts: str(Path(*parts)))
FILES = step("put", st.sampled_from(["output", "output", "study"]), ANYWHERE | st.sampled_from(TAKEN))
EDITS = step("edit", st.sampled_from(["site", "input", "analysis", "kind", "exclude", "rename"]))
COMMANDS = st.sampled_from(
    [
        *(("run",), ("run", "--until", "cohort"), ("run", "--only", "main")),
        *(("report",), ("predict",), ("forget",), ("run_another_study",)),
    ]
)
ROUNDS = st.tuples(st.lists(FILES | step("edit_one_of_ours", st.integers(0, 30)), max_size=3), EDITS, COMMANDS)


@pytest.mark.slow
@settings(max_examples=8, phases=[Phase.generate], suppress_health_check=[HealthCheck.too_slow])
@given(
    output=st.sampled_from(["out", "."]),
    first=st.lists(FILES, max_size=3),
    rounds=st.lists(ROUNDS, min_size=3, max_size=5),
)
def test_no_users_file_changes_and_what_is_current_is_as_in_a_first_run(client, output, first, rounds):
    with tempfile.TemporaryDirectory() as folder:
        world = World(Path(folder).resolve() / "study", output, client)
        steps = [*first, ("run",), *(each for files, edit, command in rounds for each in (*files, edit, command))]
        for method, *arguments in [*steps, ("run",)]:
            getattr(world, method)(*arguments)
        world.assert_like_a_first_run(Path(folder).resolve() / "fresh")
