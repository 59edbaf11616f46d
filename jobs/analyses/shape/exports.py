"""The surfaces and tables of ``shape`` and ``asymmetry``."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from neurocohort.pipeline.morphometry.mesh import Mesh
from neurocohort.storage.writers.exports import Exports

_AT_VERTICES = "t", "p_fwe", "discriminant_distance", "local_t", "local_p_fwe"


def on_side(mesh: Mesh, side: str) -> Mesh:
    """Mirror a left structure back from the model's frame."""
    return Mesh(mesh.points * [-1, 1, 1], mesh.faces[:, ::-1]) if side == "left" else mesh


def outward(result: xr.Dataset, displacement: np.ndarray) -> np.ndarray:
    """Give the part of (..., vertex, axis) along the mean shape's normals; for landmarks, its length."""
    if "faces" not in result:
        return np.linalg.norm(displacement, axis=-1)
    return np.sum(displacement * Mesh(result["mean_shape"].values, result["faces"].values).normals(), axis=-1)


def export_shape(name: str, result: xr.Dataset, exports: Exports) -> None:
    _export_structures(name, result, exports)
    for side in result["side"].values.tolist():
        own = result.sel(side=side)
        shapes, values = {"mean": result["mean_shape"].values}, {}
        if "group_mean" in own:
            shapes |= dict(zip(own["cohort"].values, own["group_mean"].values, strict=True))
            values = {"difference": outward(result, shapes["patient"] - shapes["control"])}
            values |= {key: own[key].values for key in _AT_VERTICES if key in own}
        _export_points(name if side == "single" else f"{name}_{side}", side, result, shapes, values, exports)


def export_asymmetry(name: str, result: xr.Dataset, exports: Exports) -> None:
    _export_structures(name, result, exports)
    values = dict(zip(result["cohort"].values, outward(result, result["mean_asymmetry"].values), strict=True))
    if "difference" in result:
        values["difference"] = outward(result, result["difference"].values)
        values |= {key: result[key].values for key in ("t", "p_fwe")}
    for cohort in result["cohort"].values.tolist() if "discriminant_distance" in result else ():
        values[f"discriminant_distance_{cohort}"] = result["discriminant_distance"].sel(cohort=cohort).values
    _export_points(name, "right", result, {"mean": result["mean_shape"].values}, values, exports)


def _export_points(
    stem: str,
    side: str,
    result: xr.Dataset,
    shapes: Mapping[str, np.ndarray],
    values: Mapping[str, np.ndarray],
    exports: Exports,
) -> None:
    if "faces" not in result:
        places = {
            f"{key}_{axis}": along for key, each in shapes.items() for axis, along in zip("xyz", each.T, strict=False)
        }
        exports.table(f"{stem}_landmarks", {"landmark": result["vertex"].values, **places, **values})
        return
    for key, points in shapes.items():
        exports.surface(f"{stem}_{key}", *on_side(Mesh(points, result["faces"].values), side))
    if values:
        exports.vertex_values(stem, values)


def _export_structures(name: str, result: xr.Dataset, exports: Exports) -> None:
    """Write a row for each subject and side."""
    keys = [key for key, values in result.items() if values.dims in (("subject",), ("subject", "side"))]
    frame = (
        result[sorted(keys, key=lambda key: (key != "group", str(key)))].to_dataframe(["subject", "side"]).reset_index()
    )
    columns = {str(key): frame[key].to_numpy() for key in frame}
    if "mode_score" in result:
        scores = result["mode_score"].values.reshape(len(frame), -1)
        columns |= {f"mode_{number}": column for number, column in enumerate(scores.T, start=1)}
    exports.table(f"{name}_subjects", columns)
