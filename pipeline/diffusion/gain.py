"""The receiver gain of a series of weighted volumes that has no b0 of its own.

Gain adds one number to the log signal of every voxel. Within a shell, it is what a tensor leaves unexplained between
two series, so it can be measured. Between shells it looks like kurtosis, so it can only be bounded.

Throughout, ``log_signal`` is (voxel, volume) over the head, and sets of volumes are given by their numbers.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from neurocohort.pipeline.diffusion.design import design_matrix, shell_volumes
from neurocohort.pipeline.errors import DataError

# Gains, steps and errors are logarithms. A step counts if it exceeds this size by so many standard errors.
_SMALLEST_STEP = 0.025
_LEAST_T = 3.5
# How much better than a steady drift the steps have to fit, as a chi-squared.
_BETTER_THAN_DRIFT = 6
# The SD of the volumes' levels about a tensor: the least that is believed of a fit, and what is usual in real scans.
_LEAST_SD = 0.005
_USUAL_SD = 0.015
# The SD that the tensor of a whole real head gives them. It is small, as the fibres run every way.
_HEAD_ANISOTROPY = 0.025
# The standard error up to which the gain of a file counts as measured.
_LARGEST_ERROR = 0.04
_MOST_SEARCHES = 3
_FEWEST_FREE = 3  # degrees of freedom
# A shorter run of volumes is taken for signal dropout, which a later step replaces.
_SHORTEST_SERIES = 3
# The most that brain tissue departs from a tensor: its mean kurtosis, and the signal fraction of blood and CSF.
_HIGHEST_KURTOSIS = 1.5
_HIGHEST_FAST_FRACTION = 0.05

_ADVICE = "Add that series' own b0, or leave the series out."


class _Steps(NamedTuple):
    size: np.ndarray  # (step,)
    error: np.ndarray  # (step,), the standard error of the size
    sum_of_squares: float  # of what neither the steps nor a tensor explain
    sd: float  # of that


def gain_within_shell(
    log_signal: np.ndarray, bval: np.ndarray, bvec: np.ndarray, volumes: np.ndarray, b0s: np.ndarray, file: np.ndarray
) -> np.ndarray:
    """Give the gain of each of one shell's ``volumes``, relative to the ``b0s`` of their ``file``.

    It is exactly 1 unless the shell's level steps somewhere.
    """
    whitener = _whitener(log_signal[:, volumes], bval[volumes], bvec[volumes])
    starts = _find_steps(log_signal[:, volumes], whitener)
    steps = _fit_steps(log_signal[:, volumes], whitener, np.tri(len(volumes))[:, starts])
    runs = zip(np.split(volumes, starts), np.cumsum([0, *steps.size]), strict=True)
    series = [(run, level) for run, level in runs if len(run) >= _SHORTEST_SERIES]
    levels = np.array([level for _, level in series])
    gain = np.ones(len(bval))
    if len(series) < 2 or np.ptp(levels) < _SMALLEST_STEP:
        return gain[volumes]

    has_b0 = np.array([((run[0] < b0s) & (b0s < run[-1])).any() for run, _ in series])
    if file[0] in b0s:
        has_b0[0] = True
    elif file[-1] in b0s:
        has_b0[-1] = True
    if not has_b0.any():
        jump = np.abs(np.diff(levels)).argmax()
        raise DataError(
            f"changes in intensity by {np.expm1(np.diff(levels)[jump]):+.0%} at volume {series[jump + 1][0][0]}, "
            "counting from 0, as if two series of unlike gain had been concatenated, and its b0s could belong to "
            "either. List the series as separate files under `path`."
        )
    reference = levels[has_b0][0]
    for (run, level), is_reference in zip(series, has_b0, strict=True):
        if is_reference:
            reference = level
        elif abs(level - reference) >= _SMALLEST_STEP:
            gain[run] = np.exp(level - reference)
    return gain[volumes]


def gain_of_file(
    log_signal: np.ndarray, bval: np.ndarray, bvec: np.ndarray, file: np.ndarray, known: np.ndarray
) -> float:
    """Give the gain of a ``file`` without b0s, relative to the volumes of ``known`` gain that share a shell with it."""
    volumes = np.concatenate([known[bval[known] > 0], file])
    whitener = _whitener(log_signal[:, volumes], bval[volumes], bvec[volumes])
    steps = _fit_steps(log_signal[:, volumes], whitener, np.isin(volumes, file)[:, None])
    if steps.error[0] > _LARGEST_ERROR:
        raise DataError(
            f"has no b0 in the file that starts at volume {file[0]}, counting from 0, and too few volumes at that "
            f"file's b-values in the others, so its gain is unknown. {_ADVICE}"
        )
    differs = abs(steps.size[0]) > max(_SMALLEST_STEP, steps.error[0])
    return float(np.exp(steps.size[0])) if differs else 1.0


def check_gain_between_shells(log_signal: np.ndarray, bval: np.ndarray, bvec: np.ndarray, volumes: np.ndarray) -> None:
    """Raise if a shell was acquired apart from the one below, and is brighter or darker than any tissue would leave it.

    With attenuation f + bD - b²D²K/6, the higher shell exceeds the lower one's tensor by
    f (b₂/b₁ - 1) + b₂ (b₂ - b₁) D²K/6, where neither the fast fraction f nor the kurtosis K is negative.
    """
    b0s = volumes[bval[volumes] == 0]
    shells = [volumes[in_shell] for in_shell in shell_volumes(bval[volumes]).values()]
    for lower, higher in pairwise(shells):
        is_interleaved = lower[0] < higher[-1] and higher[0] < lower[-1]
        if is_interleaved:
            continue
        both = np.concatenate([b0s, lower, higher])
        beyond_tensor = _residual_maker(design_matrix(bval[both] / bval.max(), bvec[both]))
        excess = _fit_steps(log_signal[:, both], beyond_tensor, np.isin(both, higher)[:, None])
        low_b = bval[lower].mean()
        high_b = bval[higher].mean()
        attenuation = np.median(log_signal[:, b0s].mean(axis=1) - log_signal[:, lower].mean(axis=1))
        ratio = high_b / low_b
        most = (ratio - 1) * (_HIGHEST_FAST_FRACTION + ratio * attenuation**2 * _HIGHEST_KURTOSIS / 6)
        margin = _SMALLEST_STEP + _LEAST_T * excess.error[0]
        if not -margin <= excess.size[0] <= most + margin:
            raise DataError(
                f"is {'brighter' if excess.size[0] > 0 else 'darker'} at b = {high_b:.0f} than its volumes at b = "
                f"{low_b:.0f} allow, by {abs(np.expm1(excess.size[0])):.0%} against one tensor, as if a series of "
                f"another gain had been concatenated without a b0. {_ADVICE}"
            )


def _whitener(log_signal: np.ndarray, bval: np.ndarray, bvec: np.ndarray) -> np.ndarray:
    """Give the (volume, volume) matrix that takes a tensor, and a level for each shell, out of weighted volumes.

    With some tables, such as two sets of six directions, a tensor can fit a step exactly. But a head as a whole is
    nearly isotropic, so there the tensor's part is not removed, only scaled down to the size of the noise.
    """
    shells = np.column_stack(list(shell_volumes(bval).values())).astype(float)
    beyond_shells = _residual_maker(shells)
    beyond_tensor = _residual_maker(np.column_stack([shells, design_matrix(bval / bval.max(), bvec)]))
    changes = np.diff(log_signal @ beyond_shells, axis=1)
    shared = np.median(changes, axis=0)
    fibres_run_every_way = changes.size and np.median(np.abs(shared)) < np.median(np.abs(changes - shared)) / 1.5
    if not fibres_run_every_way:
        return beyond_tensor
    # The anisotropy is spread over the five components of a tensor without its trace.
    component_sd = _HEAD_ANISOTROPY * np.sqrt(len(bval) / 5)
    return beyond_tensor + (beyond_shells - beyond_tensor) * _USUAL_SD / component_sd


def _find_steps(log_signal: np.ndarray, whitener: np.ndarray) -> list[int]:
    """Give the columns of ``log_signal`` at which its level steps, beyond what a tensor or a steady drift explains.

    The runs of volumes that stand out most are given their own level in turn. Then the weakest step is dropped until
    all that are left are clear.
    """
    count = len(whitener)
    step_at = np.tri(count)
    starts: list[int] = []
    for _ in range(_MOST_SEARCHES):
        beyond_steps = whitener @ _residual_maker(whitener @ step_at[:, starts])
        if _rank(beyond_steps) <= _FEWEST_FREE:
            break
        ends = _most_unlike_run(np.median(log_signal @ beyond_steps, axis=0), beyond_steps)
        starts = sorted({*starts, *ends} - {0, count})
    while starts:
        steps = _fit_steps(log_signal, whitener, step_at[:, starts])
        clarity = np.abs(steps.size) / (_SMALLEST_STEP + _LEAST_T * steps.error)
        if clarity.min() >= 1:
            drift = _fit_steps(log_signal, whitener, np.arange(count)[:, None])
            return starts if drift.sum_of_squares - steps.sum_of_squares > _BETTER_THAN_DRIFT * steps.sd**2 else []
        del starts[clarity.argmin()]
    return []


def _most_unlike_run(residuals: np.ndarray, to_residuals: np.ndarray) -> tuple[int, int]:
    """Give the start and stop of the run of volumes whose own level would explain most of the ``residuals``.

    ``to_residuals`` is the matrix that gave them from the volumes' levels.
    """
    leading_runs = np.tri(len(residuals) + 1, len(residuals), -1) @ to_residuals
    sums = leading_runs @ residuals
    products = leading_runs @ leading_runs.T
    squared_lengths = products.diagonal() + products.diagonal()[:, None] - 2 * products
    explained = (sums - sums[:, None]) ** 2 / np.maximum(squared_lengths, 1e-6)
    start, stop = np.unravel_index(explained.argmax(), explained.shape)
    return int(start), int(stop)


def _fit_steps(log_signal: np.ndarray, whitener: np.ndarray, steps: np.ndarray) -> _Steps:
    """Fit the columns of ``steps`` (volume, step) to the whitened signal of every voxel, and take the median voxel.

    A step that the ``whitener`` removes gets a huge error.
    """
    design = whitener @ steps
    covariance = np.linalg.inv(design.T @ design + 1e-9 * np.eye(steps.shape[1]))
    size = np.median(log_signal @ (whitener @ design @ covariance), axis=0)
    beyond_steps = whitener @ _residual_maker(design)
    residuals = np.median(log_signal @ beyond_steps, axis=0)
    sum_of_squares = float(residuals @ residuals)
    sd = max(np.sqrt(sum_of_squares / max(_rank(beyond_steps), 1)), _LEAST_SD)
    return _Steps(size, sd * np.sqrt(covariance.diagonal()), sum_of_squares, sd)


def _residual_maker(design: np.ndarray) -> np.ndarray:
    # A direction's squares add up to the constant term, but only as exactly as the table was written.
    return np.eye(len(design)) - design @ np.linalg.pinv(design, rcond=1e-6)


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=1e-6))
