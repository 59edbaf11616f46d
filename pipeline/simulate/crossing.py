"""Scans of two bundles that cross, by the protocol of Rathi et al. (2010): 8 b0s and 51 directions at b = 900."""

import numpy as np

from neurocohort.pipeline.simulate.diffusion import Scan, gradient_table
from neurocohort.pipeline.spatial.volume import Volume

VOXEL_MM = 1.7


def crossing_scan(
    angle: float,
    rng: np.random.Generator,
    *,
    shape: tuple[int, int, int] = (30, 12, 3),
    snr: float = 20,
    eigenvalues: np.ndarray | tuple[float, float, float] = (1.7e-3, 0.3e-3, 0.3e-3),
) -> Scan:
    """One bundle runs along x. In the middle third it shares each voxel with another, at ``angle`` degrees in xy.

    ``eigenvalues`` may vary by voxel. The third lies along z. The noise is Rician, at this ratio to the b0.
    """
    bval, bvec = gradient_table(b0s=8, directions=51, b=900)

    def bundle(turn: float) -> np.ndarray:
        axes = np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
        return np.exp(-bval * (np.broadcast_to(eigenvalues, (*shape, 3)) @ (axes @ bvec.T) ** 2))

    signal, middle = bundle(0), slice(shape[0] // 3, 2 * shape[0] // 3)
    signal[middle] = (signal[middle] + bundle(np.radians(angle))[middle]) / 2
    real, imaginary = rng.standard_normal((2, *signal.shape)) / snr
    data = (1000 * np.hypot(signal + real, imaginary)).astype(np.float32)
    return Scan(Volume(data, np.diag([VOXEL_MM] * 3 + [1])), bval, bvec)


def person_scan(
    number: int, *, diffusivity: float = 1, shape: tuple[int, int, int] = (12, 8, 3), seed: int = 0
) -> Scan:
    """Everyone has their own angle, diffusivity and shape of tensor, and these vary within the scan.

    ``diffusivity`` multiplies all eigenvalues, and so leaves FA and mode as they are.
    """
    rng = np.random.default_rng([seed, number])
    own = np.array([1.5e-3, 0.5e-3, 0.4e-3]) * rng.lognormal(0, [0.02, 0.1, 0.1]) * rng.lognormal(0, 0.02)
    eigenvalues = diffusivity * own * rng.lognormal(0, 0.1, (*shape, 3))
    return crossing_scan(rng.uniform(50, 80), rng, shape=shape, eigenvalues=eigenvalues)
