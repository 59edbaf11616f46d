"""Cohorts of 500 to 20,000 subjects by 50,000 voxels, from files to a report. Needs 25 GB of disk."""

import math
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import delayed
from matplotlib.figure import Figure

from benchmarks import sites
from benchmarks.measuring import ROOT, Usage, command, print_table, seconds
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.config.cluster import Local
from neurocohort.jobs.execution.runs.records import Run
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.validation.estimate import Needs, estimate
from neurocohort.jobs.validation.study import validate_study
from neurocohort.storage import open_results

VOXELS, COUNTS, WORKERS, FOLDS = 50_000, (500, 2000, 5000, 10_000, 20_000), 2, 5
CLUSTER = ("--workers", WORKERS, "--memory-limit", "3GiB")
CLASSIFY = {"kind": "classify", "permutations": 0, "splits": {"folds": FOLDS, "repeats": 1}}
ANALYSES = {"pca_lda": CLASSIFY, "ridge": CLASSIFY | {"classifier": "ridge"}, "voxels": {"kind": "voxelwise"}}
PROJECTED_SUBJECTS, PROJECTED_WORKERS = 50_000, 100


class Step(NamedTuple):
    labels: tuple[str, ...]  # how those of its stages start
    power: int  # of the subjects, with which its work grows
    most_workers: int = PROJECTED_WORKERS


STEPS = {
    "Ingest": Step(("Reading", "Comparing", "Pictures", "Bringing", "Mask", "Arranging"), 1),
    "Gram matrix": Step(("Gram",), 2),
    "PCA/LDA, five folds": Step(("pca_lda: 5 splits",), 2, FOLDS + 1),
    "Ridge, five folds": Step(("ridge: 5 splits",), 2, FOLDS + 1),
    "Both final models": Step(("pca_lda: final", "ridge: final"), 2, WORKERS),
    "`voxelwise`, 1,000 permutations": Step(("voxels:",), 1, 8),
}
REST = "The rest: checks, exports, report"


class Measured(NamedTuple):
    usage: Usage
    needs: Needs
    steps: dict[str, float]
    tasks: int  # of those that a bar counts; a subject counts as one
    results: xr.DataTree
    disk: int


def measure(folder: Path) -> Measured:
    study = load_study(file := sites.write_study(folder, ANALYSES))
    needs, usage = estimate(validate_study(study)), command("run", file, *CLUSTER)
    assert study.out.report.exists()
    stages = Run(study.out, 1).read().stages
    steps = {
        name: sum(s.seconds or 0 for s in stages if s.label.startswith(each.labels)) for name, each in STEPS.items()
    }
    steps[REST] = usage.seconds - sum(steps.values())
    disk = sum(path.stat().st_size for path in (folder / "out").rglob("*"))
    return Measured(usage, needs, steps, sum(s.total or 0 for s in stages), open_results(folder / "out").load(), disk)


def kill_and_resume(folder: Path, count: int, whole: Measured) -> None:
    shutil.rmtree(folder / "out")
    killed = command("run", folder / "out.yaml", *CLUSTER, killed_after=whole.usage.seconds / 2)
    resumed, results = command("run", folder / "out.yaml", *CLUSTER), open_results(folder / "out")
    for name, result in whole.results.items():
        xr.testing.assert_equal(results[name].to_dataset(), result.to_dataset())
    print(killed.output[-500:], resumed.output[:1500], file=sys.stderr)
    print(
        f"Killed after {killed.seconds:,.0f} s, the run of {count:,} takes {resumed.seconds:,.0f} s more, "
        "and its results are identical.\n"
    )


def scheduling() -> dict[int, float]:
    """Give the milliseconds of a task that does nothing, from its making to its result, by the size of the graph."""
    with Workers(Local(workers=WORKERS, dashboard=False)) as workers:

        def run(count: int) -> None:
            workers.compute("Tasks", [delayed(abs)(number) for number in range(count)])

        run(100)
        return {count: 1000 * seconds(lambda n=count: run(n), runs=1) / count for count in (300, 1000, 3000, 10_000)}


def draw(found: dict[int, Measured], costs: dict[int, float]) -> None:
    figure = Figure((12, 4), layout="constrained")
    time, memory, tasks = figure.subplots(1, 3)
    time.loglog(list(found), [each.usage.seconds for each in found.values()], "k.-", label="Whole command")
    for name in STEPS:
        time.loglog(
            list(found), [each.steps[name] or np.nan for each in found.values()], ".-", label=name.replace("`", "")
        )
    memory.semilogx(list(found), [each.usage.worker_mib for each in found.values()], ".-", label="Largest worker")
    memory.semilogx(list(found), [each.usage.client_mib for each in found.values()], ".-", label="Client")
    memory.semilogx(list(found), [8 * count**2 / 2**20 for count in found], "k:", label="A whole Gram matrix")
    tasks.semilogx(list(costs), list(costs.values()), "k.-")
    time.set(xlabel="Subjects", ylabel="Seconds", title="Time")
    memory.set(xlabel="Subjects", ylabel="MiB", title="Peak memory", ylim=(0, None))
    tasks.set(xlabel="Tasks in the graph", ylabel="ms a task", title="The scheduler's cost", ylim=(0, None))
    for axes, ticks in ((time, found), (memory, found), (tasks, costs)):
        axes.set_xticks(list(ticks), [f"{each:,}" for each in ticks], fontsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in (time, memory):
        axes.legend(frameon=False, fontsize=7)
    figure.savefig(ROOT / "docs/scale.png", dpi=100)


def project(count: int, last: Measured, task_ms: float) -> None:
    growth, rows = PROJECTED_SUBJECTS / count, []
    for name, step in STEPS.items():
        rows.append(
            (name, step.power, step.most_workers, WORKERS * last.steps[name] * growth**step.power / step.most_workers)
        )
    rows += [(REST, 1, 1, last.steps[REST] * growth), ("Scheduling", 1, 1, last.tasks * growth * task_ms / 1000)]
    table = [[*row[:3], f"{row[3] / 60:.1f}"] for row in [*rows, ("In all", "", "", sum(row[3] for row in rows))]]
    for name in ("PCA/LDA", "Ridge"):
        split = WORKERS * last.steps[f"{name}, five folds"] / (FOLDS + 1) * growth**2
        table.append(
            [f"{name}, 10,000 splits", 2, PROJECTED_WORKERS, f"{math.ceil(10_000 * split / PROJECTED_WORKERS / 60):,}"]
        )
    print_table(["Projected, not measured", "Power of the subjects", "Workers in use", "Minutes"], table)


def column(each: Measured) -> dict[str, str]:
    usage, needs = each.usage, each.needs
    return {
        **{f"{name}, s": f"{value:.0f}" if value else "" for name, value in each.steps.items()},
        "Whole command, s": f"{usage.seconds:,.0f}",
        "Largest worker, MiB (`check`'s estimate)": f"{usage.worker_mib:,.0f} ({needs.worker / 2**20:,.0f})",
        "Client, MiB (estimate)": f"{usage.client_mib:,.0f} ({needs.client / 2**20:,.0f})",
        "Output at the end, MiB (estimate of the peak)": f"{each.disk / 2**20:,.0f} ({needs.disk / 2**20:,.0f})",
        "AUC of PCA/LDA and ridge": ", ".join(
            f"{float(each.results[n]['auc'].mean()):.2f}" for n in ("pca_lda", "ridge")
        ),
    }


if __name__ == "__main__":
    counts, found = [int(text) for text in sys.argv[1:]] or COUNTS, {}
    for count in counts:
        with tempfile.TemporaryDirectory() as scratch:
            sites.write_cohort(Path(scratch), count, VOXELS)
            found[count] = measure(Path(scratch))
            print(count, column(found[count]), file=sys.stderr)
            if count == counts[-1]:
                kill_and_resume(Path(scratch), count, found[count])
    columns, costs = list(map(column, found.values())), scheduling()
    print_table(
        ["Subjects", *(f"{n:,}" for n in counts)], ([row, *(each[row] for each in columns)] for row in columns[0])
    )
    print(f"A task costs the scheduler and the client {min(costs.values()):.1f} to {max(costs.values()):.1f} ms.\n")
    draw(found, costs)
    project(counts[-1], found[counts[-1]], max(costs.values()))
