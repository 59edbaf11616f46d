"""Reading studies of realistic size: a BIDS tree, TBSS's 4-D file, and long and wide tables."""

import gzip
import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import yaml

from benchmarks.measuring import command, data_folder, print_table, release, run_parts, seconds
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.storage.readers.feature_tables import TableLayout, features_of, open_features
from neurocohort.storage.writers.images import write_gradients

SUBJECTS, STACKS, RELEASED_STACK = 5000, (100, 250, 1000), 100


def _people(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {"group": ("patient", "control"), "site": tuple("ABCDEFGHIJ"), "sex": ("F", "M"), "age": range(18, 80)}
    ids = pd.Index([f"sub-{number:04}" for number in range(count)], name="participant_id")
    return pd.DataFrame({name: rng.choice(values, count) for name, values in columns.items()}, ids)


def bids(folder: Path) -> None:
    """Each subject has a scan with its own gradients, an inherited sidecar, a reverse b0 in `fmap`, and a T1."""
    (root := folder / "bids").mkdir()
    _people(SUBJECTS).to_csv(root / "participants.tsv", sep="\t")
    (root / "dwi.json").write_text(json.dumps({"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}))
    (bval, bvec), affine = gradient_table(), np.diag([-2.0, 2, 2, 1])
    write_gradients(folder / "dwi", bval, bvec, affine)
    for name, volumes in (("dwi", len(bval)), ("one", 1)):
        nib.save(nib.Nifti1Image(np.ones((96, 96, 60, volumes), np.int16), affine), folder / f"{name}.nii.gz")
    files = {f"dwi/{{}}_dwi.{ending}": f"dwi.{ending}" for ending in ("nii.gz", "bval", "bvec")}
    for subject in _people(SUBJECTS).index:
        for name, source in (
            files | dict.fromkeys(["fmap/{}_dir-PA_epi.nii.gz", "anat/{}_T1w.nii.gz"], "one.nii.gz")
        ).items():
            (target := root / subject / name.format(subject)).parent.mkdir(parents=True, exist_ok=True)
            os.link(folder / source, target)
        sidecar = {"PhaseEncodingDirection": "j", "IntendedFor": f"dwi/{subject}_dwi.nii.gz"}
        (root / subject / f"fmap/{subject}_dir-PA_epi.json").write_text(json.dumps(sidecar))
    started, checked = command("init", root), command("check", root / "study.yaml")
    assert f"{SUBJECTS} of {SUBJECTS} scans have a `reverse`" in started.output
    headers = seconds(lambda: [nib.load(file) for file in root.glob("*/[df]*/*.nii.gz")], runs=1)
    print(
        f"`init` takes {started.seconds:.0f} s and `check` {checked.seconds:.0f} s: together "
        f"{(started.seconds + checked.seconds) / headers:.1f} times what nibabel takes to open the images."
    )


def _write_stack(folder: Path, count: int) -> Path:
    skeleton, rng = nib.load(data_folder() / "tbss-enigma/Subject1_FA.nii.gz"), np.random.default_rng(0)
    values = np.asarray(skeleton.dataobj, dtype=np.float32).ravel(order="F")
    header, on = nib.Nifti1Image(values[:1], skeleton.affine).header, np.flatnonzero(values)
    header.set_data_shape((*skeleton.shape, count))
    header.set_sform(skeleton.affine, 4)
    header.set_data_offset(352)
    usual = values[on]
    with gzip.open(folder / "all.nii.gz", "wb", compresslevel=1) as file:
        file.write(header.binaryblock.ljust(352, b"\0"))
        for _ in range(count):
            values[on] = np.abs(rng.normal(usual, 0.04))
            file.write(values.data)
    _people(count).assign(volume=range(count)).to_csv(folder / "people.csv")
    fa = {"kind": "map", "path": "all.nii.gz", "volume": "volume", "aligned": True}
    (folder / "study.yaml").write_text(yaml.safe_dump({"participants": "people.csv", "inputs": {"fa": fa}}))
    return folder / "study.yaml"


def tbss(folder: Path) -> None:
    options, rows = ("--until", "native", "--workers", 2, "--memory-limit", "2GiB"), []
    for count in STACKS:
        study, start = _write_stack(folder, count), time.perf_counter()
        with gzip.open(folder / "all.nii.gz") as file:
            while file.read(2**24):
                pass
        once = time.perf_counter() - start
        with release() as released:
            for name, environment in {"Release 0.1": released, "This version": None}.items():
                if environment is None or count == RELEASED_STACK:
                    usage = command("run", study, *options, environment=environment)
                    shutil.rmtree(folder / "out")
                    figures = f"{usage.seconds:.0f}", f"{usage.seconds / count:.2f}", f"{usage.seconds / once:.1f}x"
                    rows.append([name, f"{count:,}", *figures, round(usage.worker_mib)])
    print_table(["Version", "Subjects", "Seconds", "For each subject", "Against one gunzip", "Worker, MiB"], rows)


def _write_long(file: Path, ids: pd.Index) -> dict[str, object]:
    rows = pd.MultiIndex.from_product([ids, [f"Tract {n}" for n in range(20)], range(100)])
    values = np.random.default_rng(0).uniform(0.2, 0.7, (len(rows), 4)).round(8)
    pd.DataFrame(values, rows, ["fa", "md", "rd", "ad"]).to_csv(file, index_label=["id", "tract", "node"])
    return {"feature": ["tract", "node"], "value": "fa"}


def _write_wide(file: Path, ids: pd.Index) -> dict[str, object]:
    values = np.random.default_rng(0).uniform(0.2, 0.7, (len(ids), 50_000)).round(6)
    pd.DataFrame(values, ids).add_prefix("v").to_csv(file, index_label="id")
    return {}


def tables(folder: Path) -> None:
    """Time the reader beside pandas in this process, and all of `check` beside a script that calls pandas."""
    shapes = {
        "Long, 2,000,000 rows": (1000, _write_long, '.pivot(index="id", columns=["tract", "node"], values="fa")'),
        "Wide, 300 by 50,000": (300, _write_wide, '.set_index("id")'),
    }
    file, study, rows = folder / "features.csv", folder / "tables.yaml", []
    for name, (count, write, reshaping) in shapes.items():
        people = _people(count)
        people.to_csv(folder / "people.csv")
        keys = write(file, people.index)
        fa = {"kind": "table", "path": file.name, **keys}
        study.write_text(yaml.safe_dump({"participants": "people.csv", "inputs": {"fa": fa}}))
        script = f"import pandas; pandas.read_csv({str(file)!r}){reshaping}.to_numpy()"
        reader = seconds(partial(_read, file, TableLayout(**keys), people.index.tolist()), runs=5)
        pandas = seconds(partial(exec, script), runs=5)
        checks = sorted(command("check", study) for _ in range(3))
        process = seconds(partial(subprocess.run, [sys.executable, "-c", script], check=True))
        in_process = f"{reader:.1f}", f"{reader / pandas:.1f}x"
        whole = f"{checks[1].seconds:.1f}", f"{checks[1].seconds / process:.1f}x", round(checks[1].client_mib)
        rows.append([name, *in_process, *whole])
    print_table(["Table", "Reader, s", "Against pandas", "`check`, s", "Against a pandas script", "`check`, MiB"], rows)


def _read(file: Path, layout: TableLayout, ids: list[str]) -> None:
    features_of(open_features(file, layout, "id", ids), ids, (), layout)


if __name__ == "__main__":
    run_parts(bids, tbss, tables)
