"""From raw scans to the common space, and the demo, as whole commands beside release 0.1."""

import re
import shutil
from pathlib import Path

import yaml

from benchmarks.heads import path_of
from benchmarks.measuring import command, print_table, release, run_parts

COPIES, STAGES = 3, ("Reading", "Registering", "Bringing")


def clinical(folder: Path) -> None:
    """One worker of 2 GiB takes some copies of one scan, so the time to import and compile is shared among them."""
    scan, rows = path_of("dwi/philips/whole-brain"), []
    for number in range(COPIES):
        for ending in ("nii.gz", "bval", "bvec", "json"):
            shutil.copy(scan.with_name(f"whole-brain.{ending}"), folder / f"{number}.{ending}")
    (folder / "people.csv").write_text("\n".join(map(str, ["participant_id", *range(COPIES)])))
    with release() as released:
        for name, keys, environment in (
            ("Release 0.1", {}, released),
            ("`denoise: false`", {"denoise": False}, None),
            ("Defaults", {}, None),
        ):
            study = {
                "participants": "people.csv",
                "inputs": {"dwi": {"kind": "dwi", "path": "{id}.nii.gz", **keys}},
                "space": {"template": str(path_of("templates/ENIGMA_DTI_FA"))},
                "output": f"out{len(rows)}",
            }
            (folder / "study.yaml").write_text(yaml.safe_dump(study))
            options = "--until", "cohort", "--workers", 1, "--memory-limit", "2GiB"
            usage = command("run", folder / "study.yaml", *options, environment=environment)
            times = [
                float(re.search(rf"^{stage} .*: ([\d.]+) s$", usage.output, re.MULTILINE)[1]) / COPIES
                for stage in STAGES
            ]
            rows.append((name, [*times, sum(times)], round(usage.worker_mib)))
    print_table(
        ["Settings", "Preprocessing, s", "Registration", "Resampling", "In all", "Against the release", "Worker, MiB"],
        (
            [name, *(f"{each:.1f}" for each in times), f"{rows[0][1][-1] / times[-1]:.2f}x", mib]
            for name, times, mib in rows
        ),
    )


def demo(folder: Path) -> None:
    """Ours runs first and last, so that a drift in the machine's speed favours neither."""
    with release() as released:
        first, *before, last = (
            command("demo", folder / str(number), environment=environment).seconds
            for number, environment in enumerate([None, released, released, None])
        )
    print(
        f"The demo takes {first:.0f} and {last:.0f} s, and that of release 0.1 {before[0]:.0f} and {before[1]:.0f} s."
    )


if __name__ == "__main__":
    run_parts(clinical, demo)
