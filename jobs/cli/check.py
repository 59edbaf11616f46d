"""`neurocohort check`."""

import os
from collections import Counter
from pathlib import Path

import typer

from neurocohort.jobs.cli.options import ClusterFile, StudyFile, exit_status


def check(file: StudyFile, cluster: ClusterFile = None) -> None:
    """List every problem in a study's input, from tables and headers, and estimate disk, memory and time."""
    from neurocohort.jobs.analyses.registry import load_study
    from neurocohort.jobs.outputs.ownership import check_output
    from neurocohort.jobs.validation.duration import durations_in_words
    from neurocohort.jobs.validation.estimate import estimate
    from neurocohort.jobs.validation.study import validate_study
    from neurocohort.storage.errors import merge_notes

    with exit_status():
        workers, worker_bytes = _workers(cluster)
        study = load_study(file)
        check_output(study)
        validated = validate_study(study)
        for note in merge_notes(validated.notes):
            typer.echo(note.printed)
        validated.raise_failures()
        participants = validated.participants
        counts, groups = Counter(() if participants.groups is None else participants.groups.tolist()), ""
        if counts:
            others = f", {counts['neither']} for other analyses" if counts["neither"] else ""
            groups = f" ({counts['patient']} patients, {counts['control']} controls{others})"
        given = {"Measures": list(validated.study.measures), "Structures": list(validated.study.structures)}
        found = " ".join(f"{what}: {', '.join(names)}." for what, names in given.items() if names)
        typer.echo(f"No problem found in {len(participants.ids)} subjects{groups}. {found}")
        typer.echo("\n".join(estimate(validated).in_words(validated.study.out, worker_bytes)))
        for line in durations_in_words(validated, workers):
            typer.echo(line)


def _workers(file: Path | None) -> tuple[int, int | None]:
    """Give their number, or else that of this machine's cores; and their memory, if the file tells it."""
    if file:
        from neurocohort.jobs.config.cluster import Running, load_cluster
        from neurocohort.jobs.execution.cluster.checks import check_cluster

        check_cluster(cluster := load_cluster(file))
        if not isinstance(cluster, Running):
            return cluster.most_workers, cluster.worker_bytes
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, None
