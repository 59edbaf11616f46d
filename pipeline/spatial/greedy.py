"""Affine and diffeomorphic registration with greedy (Yushkevich et al. 2016)."""

import ctypes
import io
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from picsl_greedy import GreedyFloat3D

from neurocohort.pipeline.errors import DataError
from neurocohort.pipeline.spatial.itk import displacement_from_itk, to_itk
from neurocohort.pipeline.spatial.volume import Volume

_CORRELATION = "NCC 2x2x2"
# greedy keeps its random generator and its output streams in globals.
_ONE_AT_A_TIME = threading.Lock()


def greedy_affine(fixed: Volume, moving: Volume, *, levels: Sequence[int], same_contrast: bool) -> np.ndarray:
    """Find a rigid and then a 12-parameter map from the fixed image's world to the moving one's."""
    common = f"-a -i fixed moving -m {_CORRELATION if same_contrast else 'NMI'} -jitter 0"
    rigid = f"{common} -dof 6 -ia-identity -search 60 15 5 -n {_levels([*levels[:-2], 0, 0])} -o rigid"
    affine = f"{common} -dof 12 -ia rigid -n {_levels(levels)} -o result"
    return np.array(_run(fixed, moving, None, rigid=rigid, result=affine), dtype=float)


def greedy_refine(
    fixed: Volume, moving: Volume, scanned: np.ndarray, *, levels: Sequence[int], same_contrast: bool
) -> np.ndarray:
    """Find a 12-parameter map between two images on one grid that nearly agree, by the ``scanned`` voxels."""
    metric = f"W{_CORRELATION}" if same_contrast else "NMI"
    command = f"-a -i fixed moving -m {metric} -jitter 0 -dof 12 -ia-identity -n {_levels(levels)} -o result"
    return np.array(_run(fixed, moving, scanned, result=command), dtype=float)


def greedy_displacement(
    fixed: Volume, moving: Volume, scanned: np.ndarray, *, levels: Sequence[int], smoothing: Sequence[float]
) -> np.ndarray:
    """Find the displacement between two images on one grid, with these iterations from coarse to fine.

    ``smoothing`` is that of each update and of the whole field, in voxels.
    """
    sigmas = " ".join(f"{sigma:g}vox" for sigma in smoothing)
    command = f"-i fixed moving -m {_CORRELATION} -s {sigmas} -n {_levels(levels)} -wp 0 -o result"
    return displacement_from_itk(_run(fixed, moving, scanned, result=command))


def _levels(iterations: Sequence[int]) -> str:
    return "x".join(map(str, iterations))


def _run(fixed: Volume, moving: Volume, scanned: np.ndarray | None, **commands: str) -> Any:
    """Run commands in turn, each under the name of its output, and give the one named ``result``."""
    images = {"fixed": to_itk(fixed), "moving": to_itk(moving)}
    if scanned is not None and not scanned.all():
        images["scanned"] = to_itk(fixed._replace(data=scanned))
        commands = {output: f"{command} -gm scanned" for output, command in commands.items()}
    with _ONE_AT_A_TIME, _silenced():
        greedy, log = GreedyFloat3D(), io.StringIO()
        try:
            for output, command in commands.items():
                # With one thread and a fixed seed, a subject's transform is the same on any worker.
                greedy.execute(f"-threads 1 -seed 1 -V 0 {command}", out=log, err=log, **images, **{output: None})
        except RuntimeError as error:
            raise DataError(f"could not be registered: {error}") from None
        return greedy["result"]


@contextmanager
def _silenced() -> Iterator[None]:
    """Hide what greedy's optimiser prints from C whenever it converges before its last iteration."""
    if sys.platform == "win32":
        yield
        return
    flush = ctypes.CDLL(None).fflush
    flush(None)
    null, saved = os.open(os.devnull, os.O_WRONLY), {stream: os.dup(stream) for stream in (1, 2)}
    try:
        for stream in saved:
            os.dup2(null, stream)
        yield
    finally:
        flush(None)
        for stream, original in saved.items():
            os.dup2(original, stream)
            os.close(original)
        os.close(null)
