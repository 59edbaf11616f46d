"""From raw scans to the common space, and the demo, as whole commands beside release 0.1."""

import re
import shutil
from pathlib import Path

import numpy as np
import yaml

from benchmarks.heads import path_of
from benchmarks.measuring import command, print_table, release, run_parts

COPIES, STAGES = 3, ("Reading", "Registering", "Bringing")


def clinical(folder: Path) -> None:
    """One worker of 2 GiB takes some copies of one scan, so the time to import and compile is shared among them."""
    scan = path_of("dwi/philips/whole-brain")
    for number in range(COPIES):
        for ending in ("nii.gz", "bval", "bvec", "json"):
            shutil.copy(scan.with_name(f"whole-brain.{ending}"), folder / f"{number}.{ending}")
    (folder / "people.csv").write_text("\n".join(map(str, ["participant_id", *range(COPIES)])))
    with release() as released:
        choices = {
            "Release 0.1": ({}, released),
            "Defaults": ({}, None),
            "`denoise: true`": ({"denoise": True}, None),
        }
        runs: dict[str, list[list[float]]] = {name: [] for name in choices}
        # There and back, so that a drift in the machine's speed favours none.
        for name in [*choices, *reversed(choices)]:
            runs[name].append(_ingest(folder, *choices[name]))
    times = {name: np.mean(each, axis=0)[:-1] for name, each in runs.items()}
    print_table(
        ["Settings", "Preprocessing, s", "Registration", "Resampling", "In all", "Against the release", "Worker, MiB"],
        (
            [
                name,
                *(f"{each:.1f}" for each in (*own, own.sum())),
                f"{times['Release 0.1'].sum() / own.sum():.2f}x",
                round(max(run[-1] for run in runs[name])),
            ]
            for name, own in times.items()
        ),
    )


def _ingest(folder: Path, keys: dict[str, bool], environment: dict[str, str] | None) -> list[float]:
    """Give each stage's seconds for a scan, and then the worker's MiB."""
    study = {
        "participants": "people.csv",
        "inputs": {"dwi": {"kind": "dwi", "path": "{id}.nii.gz", **keys}},
        "space": {"template": str(path_of("templates/ENIGMA_DTI_FA"))},
        "output": "out",
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    options = "--until", "cohort", "--workers", 1, "--memory-limit", "2GiB"
    usage = command("run", folder / "study.yaml", *options, environment=environment)
    shutil.rmtree(folder / "out")
    seconds = [float(re.search(rf"^{stage} .*: ([\d.]+) s$", usage.output, re.MULTILINE)[1]) for stage in STAGES]
    return [*(each / COPIES for each in seconds), usage.worker_mib]


def demo(folder: Path) -> None:
    with release() as released:
        before = command("demo", folder / "released", environment=released).seconds
    print(f"The demo takes {command('demo', folder / 'demo').seconds:.0f} s, and that of release 0.1 {before:.0f} s.")


if __name__ == "__main__":
    run_parts(clinical, demo)
