"""A support vector machine on a given kernel, refitted without each person to choose that kernel.

Its dual is solved by sequential minimal optimisation, with libsvm's choice of pairs and tolerance. Each refit starts
from the whole training set's solution. ``dual`` is signed by the label, and ``slack`` is the label less the fit.
"""

import numpy as np
from numba import njit

_TOLERANCE, _FLAT = 1e-3, 1e-12
_MOST_STEPS_A_SUBJECT = 10_000

_kernel = njit(nogil=True, error_model="numpy")


@_kernel
def svm_scores(kernels: np.ndarray, labels: np.ndarray, costs: np.ndarray, person: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` (labelling, test subject) from ``kernels`` (width, training then test subject, training subject).

    ``costs`` (labelling, training subject) bound the dual, and weigh the errors. Of equal errors, the first wins.
    """
    n = len(person)
    whole, part = np.empty((4, n)), np.empty((4, n))
    for row in range(len(labels)):
        least = np.inf
        for kernel in kernels:
            for i in range(n):
                cost = costs[row, i]
                whole[0, i], whole[1, i] = 0, 1 if labels[row, i] else -1
                whole[2, i], whole[3, i] = (0.0, cost) if labels[row, i] else (-cost, 0.0)
            offset = _solve(kernel, whole)
            error = _left_out_error(kernel, whole, offset, person, part, least)
            if error < least:
                least = error * (1 - 1e-9)
                for k in range(out.shape[1]):
                    out[row, k] = offset
                    for i in range(n):
                        out[row, k] += kernel[n + k, i] * whole[0, i]
            if least == 0:
                break


@_kernel
def _left_out_error(
    kernel: np.ndarray, whole: np.ndarray, offset: float, person: np.ndarray, part: np.ndarray, enough: float
) -> float:
    """Sum the costs of those who are misclassified once their person is left out, until that reaches ``enough``."""
    n, error, margins = len(person), 0.0, np.empty(len(person))
    for i in range(n):
        sign, visits = 1 if whole[3, i] > 0 else -1, 0
        for j in range(n):
            visits += person[j] == person[i]
        # Whoever is misclassified with a say in the fit is so without one.
        if visits == 1 and sign * (sign - whole[1, i] + offset) < 0:
            error, margins[i] = error + whole[3, i] - whole[2, i], np.inf
        else:
            margins[i] = sign * (sign - whole[1, i] + offset - whole[0, i])
    # The likeliest errors go first, so that a worse kernel is given up soon.
    while error < enough:
        i = 0
        for j in range(n):
            i = j if margins[j] < margins[i] else i
        if margins[i] == np.inf:
            break
        sign, cost, margins[i] = 1 if whole[3, i] > 0 else -1, whole[3, i] - whole[2, i], np.inf
        for k in range(4):
            for j in range(n):
                part[k, j] = whole[k, j]
        owed = 0.0
        for j in range(n):
            if person[j] == person[i]:
                owed += part[0, j]
                part[2, j] = part[3, j] = 0
                _move(kernel, part, j, 0.0)
        # The dual has to sum to 0 again. Support vectors are the likeliest to take up the rest.
        for anyone in range(2):
            for j in range(n):
                if owed != 0 and (anyone or part[0, j] != 0):
                    wanted = part[0, j] + owed
                    _move(kernel, part, j, min(max(wanted, part[2, j]), part[3, j]))
                    owed = wanted - part[0, j]
        refitted = _solve(kernel, part)
        if (sign - part[1, i] + refitted > 0) != (sign > 0):
            error += cost
    return error


@_kernel
def _move(kernel: np.ndarray, state: np.ndarray, i: int, value: float) -> None:
    change, state[0, i] = value - state[0, i], value
    for j in range(state.shape[1]):
        state[1, j] -= change * kernel[i, j]


@_kernel
def _solve(kernel: np.ndarray, state: np.ndarray) -> float:
    """Optimise in place, and give the offset. The rows of ``state`` are the dual, the slack, and the dual's bounds."""
    n, top, bottom = state.shape[1], -np.inf, np.inf
    for _ in range(_MOST_STEPS_A_SUBJECT * n):
        i, j, top, bottom, gain = 0, 0, -np.inf, np.inf, 0.0
        # Written without branches, whose outcome no processor could foresee.
        for k in range(n):
            rising = state[1, k] if state[0, k] < state[3, k] - _FLAT else -np.inf
            i, top = (k if rising > top else i), max(top, rising)
        for k in range(n):
            falling = state[1, k] if state[0, k] > state[2, k] + _FLAT else np.inf
            gap = max(top - falling, 0.0)
            own = gap * gap / max(1 - kernel[i, k], _FLAT)
            j, gain, bottom = k if own > gain else j, max(gain, own), min(bottom, falling)
        if top - bottom < _TOLERANCE:
            break
        ideal = (top - state[1, j]) / (2 * max(1 - kernel[i, j], _FLAT))
        change = min(ideal, min(state[3, i] - state[0, i], state[0, j] - state[2, j]))
        _move(kernel, state, i, state[0, i] + change)
        _move(kernel, state, j, state[0, j] - change)
    total, free = 0.0, 0
    for k in range(n):
        if state[2, k] + _FLAT < state[0, k] < state[3, k] - _FLAT:
            total, free = total + state[1, k], free + 1
    if free:
        return total / free
    # With one group only, one of the two is infinite.
    return bottom if top == -np.inf else top if bottom == np.inf else (top + bottom) / 2
