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
# Of each update, and of the whole field. The defaults are too stiff to follow thin tracts as SyN does.
_SMOOTHING = "1.5vox 0.4vox"
# greedy keeps its random generator and its output streams in globals.
_ONE_AT_A_TIME = threading.Lock()


def greedy_affine(fixed: Volume, moving: Volume, *, levels: Sequence[int], same_contrast: bool) -> np.ndarray:
    """Find a rigid and then a 12-parameter map from the fixed image's world to the moving one's."""
    common = f"-a -i fixed moving -m {_CORRELATION if same_contrast else 'NMI'} -jitter 0"
    rigid = f"{common} -dof 6 -ia-identity -search 60 15 5 -n {_levels([*levels[:-2], 0, 0])} -o rigid"
    affine = f"{common} -dof 12 -ia rigid -n {_levels(levels)} -o result"
    return np.array(_run(fixed, moving, rigid=rigid, result=affine), dtype=float)


def greedy_displacement(fixed: Volume, moving: Volume, *, levels: Sequence[int]) -> np.ndarray:
    """Find the displacement between two images on one grid, with these iterations from coarse to fine."""
    command = f"-i fixed moving -m {_CORRELATION} -s {_SMOOTHING} -n {_levels(levels)} -wp 0 -o result"
    return displacement_from_itk(_run(fixed, moving, result=command))


def _levels(iterations: Sequence[int]) -> str:
    return "x".join(map(str, iterations))


def _run(fixed: Volume, moving: Volume, **commands: str) -> Any:
    """Run commands in turn, each under the name of its output, and give the one named ``result``."""
    images = {"fixed": to_itk(fixed), "moving": to_itk(moving)}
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
