"""Which study an output belongs to, and whether a run would meet files of the user's in it.

An output names its study's file. While that file exists and still names the output, no other study may use it. If it
is gone, as after a move or a renaming, the output goes to the study that is most like the one it knew.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.execution.runs.control import output_of
from neurocohort.storage.errors import InputError
from neurocohort.storage.places import Place, names_in, read_file, write_file
from neurocohort.storage.readers.yaml_files import read_yaml
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.ledger import reject_users_files
from neurocohort.storage.stores.migrations import has_been_run, released_files, released_subject_files
from neurocohort.storage.stores.output import (
    COHORT_MAPS,
    NOTES,
    QUALITY_TABLES,
    REPORT,
    STORES,
    SUBJECT_FILES,
    Output,
    exports_step,
)


class Owner(NamedTuple):
    """What an output knows of its study."""

    file: str | None  # relative to the output if that is a folder, so that the two can be moved together
    inputs: list[str]  # a hash of each input's name, and of its path
    settings: list[str]  # a hash of each analysis's measures, and of all the settings

    @classmethod
    def of(cls, study: Study) -> "Owner":
        settings = study.model_dump(mode="json", exclude={"output"})
        analyses = {name: options.measures for name, options in study.analyses.items()}
        root = study.out.root
        file = study.file.parent.resolve() / study.file.name
        place = os.path.relpath(file, root.resolve()) if isinstance(root, Path) else str(file)
        return cls(place, _input_hashes(settings["inputs"]), [*map(key_of, analyses.items()), key_of(settings)])

    def likeness(self, other: "Owner") -> int:
        return len({*self.inputs, *self.settings} & {*other.inputs, *other.settings})


def check_output(study: Study) -> None:
    """Reject, without writing to it, an output that is another study's, or where a run would replace a user's file."""
    out = study.out
    out.check_reachable()
    _owner_from_now_on(study)
    in_the_way = [path for step, paths in _always_written(study).items() for path in out.ledger(step).in_the_way(paths)]
    if not _record(out).exists():
        released = {path for paths in released_files(out).values() for path in paths}
        in_the_way = [path for path in in_the_way if path not in released] + _users_scratch(out)
    reject_users_files(in_the_way)


def claim_output(study: Study) -> None:
    """Record that the output is this study's. In one that a release has written, enter that release's files."""
    out = study.out
    content = json.dumps(_owner_from_now_on(study)._asdict()).encode()
    recorded = read_file(_record(out))
    if recorded is None:
        for step, paths in {**released_files(out), SUBJECT_FILES: released_subject_files(out)}.items():
            out.ledger(step).adopt(paths)
    if recorded != content:
        write_file(_record(out), content)


def claim_finished_output(study: Study) -> None:
    """The same for a command that only works on what has been run, and must not leave a trace elsewhere."""
    study.out.check_reachable()
    if not (_record(study.out).exists() or has_been_run(study.out)):
        raise InputError(f"{study.out.root} holds no run. Run the study first.")
    claim_output(study)


def _owner_from_now_on(study: Study) -> Owner:
    """Give this study as the owner, or raise if the output belongs to another."""
    out = study.out
    this = Owner.of(study)
    known = _known_owner(out)
    if known is None:
        return this
    file = known.file and _located(out, known.file)
    shares_no_input = set(this.inputs).isdisjoint(known.inputs)
    if file and file.is_file() and _names_output(file, out):
        if study.file.is_file() and file.samefile(study.file):
            if shares_no_input:
                # The study may have been renamed, and another written under its name.
                _reject_if_a_sibling_is_closer(study, this, known)
            return this
        # A copy of the study file, or its keys as a dict.
        if file.parent == study.file.parent.resolve() and this.settings == known.settings:
            return known
        raise _of_another_study(study, str(file))
    _reject_if_a_sibling_is_closer(study, this, known)
    if file and shares_no_input:
        raise _of_another_study(study, f"a study with other inputs, which was {file.name}")
    return this


def _reject_if_a_sibling_is_closer(study: Study, this: Owner, known: Owner) -> None:
    for sibling in _siblings(study):
        if Owner.of(sibling).likeness(known) > this.likeness(known):
            raise _of_another_study(study, str(sibling.file))


def _known_owner(out: Output) -> Owner | None:
    """Of an output that names no study, take what its stores say of theirs."""
    with suppress(ValueError, TypeError):
        return Owner(**json.loads(read_file(_record(out)) or ""))
    inputs = read_attrs(out.cohort).get("settings", {}).get("inputs")
    if not inputs:
        return None
    analyses = {name: read_attrs(out.result(name)).get("settings", {}).get("measures") for name in out.result_names()}
    return Owner(None, _input_hashes(inputs), list(map(key_of, analyses.items())))


def _input_hashes(inputs: Mapping[str, Mapping[str, Any]]) -> list[str]:
    return [key_of(part) for name, entry in inputs.items() for part in (name, [entry.get("path", name)])]


def _located(out: Output, file: str) -> Path:
    return Path(os.path.normpath(out.root.resolve() / file if isinstance(out.root, Path) else file))


def _names_output(file: Path, out: Output) -> bool:
    try:
        root = output_of(file).root
    except InputError:
        # A file that is being edited keeps its output.
        return True
    if isinstance(root, Path) and isinstance(out.root, Path):
        return root.resolve() == out.root.resolve()
    return root == out.root


def studies_writing_to(out: Output, folder: Path) -> Iterator[Path]:
    """Give the study files in a folder that name this output, finished or not."""
    for file in (folder / name for name in names_in(folder) if name.lower().endswith((".yaml", ".yml"))):
        with suppress(InputError):
            settings = read_yaml(file, [])
            if isinstance(settings, dict) and "participants" in settings and _names_output(file, out):
                yield file


def _siblings(study: Study) -> Iterator[Study]:
    for file in studies_writing_to(study.out, study.file.parent):
        with suppress(InputError):
            if file != study.file:
                yield load_study(file)


def _of_another_study(study: Study, other: str) -> InputError:
    return InputError(
        f"{study.out.root} holds the results of {other}, which {study.file.name} would replace. Give this study an "
        f"`output` of its own, such as `output: {study.file.stem.strip('<>')}_out`."
    )


def _always_written(study: Study) -> dict[str, list[Place]]:
    """Give, by step, the paths that a run is known to write before it starts."""
    out = study.out
    steps = [NOTES, QUALITY_TABLES, COHORT_MAPS, REPORT, *map(exports_step, study.analyses)]
    paths = {step: out.ledger(step).paths() for step in steps}
    paths[NOTES] += [out.notes, out.notes_with_codes]
    paths[REPORT] += [out.report, out.methods, out.bibliography, out.tables / "cohort.tsv"]
    paths[STORES] = [out.cohort, out.quality]
    paths[STORES] += [store(name) for name in study.analyses for store in (out.result, out.model, out.private_model)]
    return paths


def _users_scratch(out: Output) -> list[Place]:
    """Give what lies where a first run would keep its logs and unfinished work."""
    if has_been_run(out):
        return []
    logs = [out.runs / name for name in names_in(out.runs) if re.fullmatch(r"\d{4,9}\.(json|log|cancel)", name)]
    # A run that starts, or was killed as it started, has an empty record.
    return [*filter(read_file, logs), *(folder for folder in (out.work, out.staging) if names_in(folder))]


def _record(out: Output) -> Place:
    return out.records / "study.json"
