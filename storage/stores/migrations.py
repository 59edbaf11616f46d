"""Knowing the files of releases that kept no ledger, so that they can be entered in one."""

import json
import math
import re
from pathlib import Path

from neurocohort.storage.places import Place, names_in, read_file
from neurocohort.storage.stores.attributes import read_attrs, read_each_attrs
from neurocohort.storage.stores.ledger import checksum_of
from neurocohort.storage.stores.output import (
    COHORT_MAPS,
    NOTES,
    QUALITY_TABLES,
    REPORT,
    STORES,
    Output,
    exports_step,
)

# What follows an analysis's name in the names of its tables and maps.
_TABLE = (
    r"_(subjects|features|splits|metrics|errors|models|sweeps|sites|selection|densities|steps|thresholds|pairs|levels"
    r"|clusters|cluster_means|regions|stretches|((left|right)_)?landmarks)\.tsv"
)
_SURFACE = r"(_left|_right)?((_mean|_patient|_control)\.surf|\.func)\.gii"
_MAP = (
    r"_(?P<measure>.+?)_(loading|weight|pattern|fisher_brain|kept|stability|stable_weight|t|f|tfce|cohens_d|slope"
    r"|(weight|thresholded)_(before|after)|partial_r|eta_squared|(pair_)?p(_fdr|_fwe|_tfce)?|pair_t|pair_difference"
    r"|clusters_[a-z_]+)\.nii\.gz"
)
_MOST_CLOCK_ERROR = 60
# A few small files follow the report.
_LAST_SECONDS = 5

_SCORE_COLUMNS = {
    *("participant_id", "score", "probability", "prediction", "deviation"),
    *("distance", "far_out", "prevalence", "notice", "in_training"),
}
_BESIDE_SCORES = (
    "Notes on the scores in ",
    "metric,estimate,interval_low,",
    "threshold,sensitivity,specificity",
    "scans,predicted,observed",
    "<!doctype html>\n<!-- neurocohort",
)


def has_been_run(out: Output) -> bool:
    """Tell an output from a folder into which someone has saved a cohort or a result of their own."""
    if _last_record(out) or (out.root / ".lock").exists():
        return True
    # Without its logs. Only a run writes both.
    return out.notes.exists() and _is_a_runs(read_attrs(out.cohort))


def released_files(out: Output) -> dict[str, list[Place]]:
    """Give, by step, what a release has written in an output, but for the subjects' files.

    Stores are known by their attributes. Other files are known by their names, unless they were saved since.
    """
    if not has_been_run(out):
        return {}
    stores = [out.template, out.skeleton, out.cohort, out.quality]
    stores += [out.root / folder / name for folder in ("results", "models") for name in names_in(out.root / folder)]
    captions = (read_file(out.figures / "captions.txt") or b"").decode(errors="replace").splitlines()
    figures = {"captions.txt", *(line.partition(": ")[0] for line in captions)} & set(names_in(out.figures))
    by_step = {
        NOTES: [out.notes, out.notes_with_codes],
        QUALITY_TABLES: [out.tables / f"{name}.tsv" for name in ("quality", "feature_quality")],
        COHORT_MAPS: [out.maps / f"{name}.nii.gz" for name in ("mask", "template", "mean_fa")],
        REPORT: [
            *(out.report, out.methods, out.bibliography),
            *(out.tables / f"{name}.tsv" for name in ("cohort", "tests", "comparisons")),
            *(out.figures / name for name in figures),
        ],
    }
    by_step |= _exports_by_analysis(out)
    until = _last_written(out)
    files = {
        step: [path for path in paths if path.exists() and path.stat().st_mtime <= until]
        for step, paths in by_step.items()
    }
    return files | {STORES: [store for store in stores if store.is_dir() and _is_a_runs(read_attrs(store))]}


def released_subject_files(out: Output) -> list[Place]:
    """Give the subjects' stores and transforms that a release has written, with their montages and saved scans."""
    folders = [out.root / "subjects", out.root / "transforms"] if has_been_run(out) else []
    stores = [folder / name for folder in folders for name in names_in(folder) if name.endswith(".zarr")]
    files = []
    for store, attrs in zip(stores, read_each_attrs(stores), strict=True):
        subject = attrs.get("subject", "")
        if _is_a_runs(attrs) and store == out.transform(subject):
            files.append(store)
        elif _is_a_runs(attrs) and store == out.subject(subject):
            scans = {entry.get("scan") for entry in attrs["settings"].values()} - {None}
            files += [store, out.montage(subject), *(out.segmentation(subject, scan) for scan in scans)]
    return files


def _is_a_runs(attrs: dict) -> bool:
    """Tell by a store's attributes. `open_cohort` adds the shape of the grid, so with that it is a user's copy."""
    return "neurocohort" in attrs.get("versions", ()) and "grid_shape" not in attrs


def _exports_by_analysis(out: Output) -> dict[str, list[Place]]:
    """A file that fits two analyses, as `a_b_fa_t` does `a` and `a_b`, goes to the one with the longer name."""
    tables = set(names_in(out.tables))
    maps = set(names_in(out.maps))
    by_step = {}
    for analysis in sorted(out.analysis_names(), key=len, reverse=True):
        prefix = re.escape(analysis)
        its_tables = {name for name in tables if re.fullmatch(prefix + _TABLE, name)}
        its_maps = {name for name in maps if re.fullmatch(prefix + _SURFACE, name) or _is_a_map(out, prefix, name)}
        by_step[exports_step(analysis)] = [out.tables / name for name in its_tables]
        by_step[exports_step(analysis)] += [out.maps / name for name in its_maps]
        tables -= its_tables
        maps -= its_maps
    return by_step


def _is_a_map(out: Output, prefix: str, name: str) -> bool:
    """`main_fa_smoothed_t` is taken for the user's work on `main_fa_t`, unless the cohort has `fa_smoothed`."""
    if not (match := re.fullmatch(prefix + _MAP, name)):
        return False
    return "_" not in match["measure"] or (out.cohort / match["measure"]).exists()


def _last_record(out: Output) -> tuple[Place, float] | None:
    """Give the record of the last run, and the time at which that run ended."""
    for name in reversed([name for name in names_in(out.runs) if re.fullmatch(r"\d{4,9}\.json", name)]):
        try:
            return out.runs / name, float(json.loads(read_file(out.runs / name) or "")["beat"])
        except (ValueError, KeyError, TypeError):
            continue
    return None


def _last_written(out: Output) -> float:
    """Give the time after which a file is not the release's. If copying has changed the files' times, there is none."""
    if not (last := _last_record(out)):
        return math.inf
    record, ended = last
    if abs(record.stat().st_mtime - ended) > _MOST_CLOCK_ERROR:
        return math.inf
    return max(path.stat().st_mtime for path in (record, out.report) if path.exists()) + _LAST_SECONDS


def has_released_checksum(path: Path, command: str) -> bool:
    """Tell whether `fuse` or `segment` wrote this file, by the checksum that they left beside it."""
    recorded = read_file(path.with_name(f".{path.name}.checksum"))
    return recorded == f"neurocohort {command} {checksum_of(path)}\n".encode()


def is_released_prediction(path: Path) -> bool:
    """Tell a table of scores without added columns, or one of the files beside it, by how it starts."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(1000).decode(errors="replace").replace("\t", ",")
    columns = set(start.partition("\n")[0].split(","))
    return start.startswith(_BESIDE_SCORES) or {"distance", "notice"} <= columns <= _SCORE_COLUMNS
