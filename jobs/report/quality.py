"""The report's section on the quality of the scans, maps and tables."""

import base64
import io

import numpy as np
import xarray as xr
from matplotlib.image import imsave

from neurocohort.jobs.report.parts import Part, Picture, Sheet, Table
from neurocohort.pipeline.inference.likeness import OUTLYING_FROM
from neurocohort.pipeline.inference.outliers import FLAGGED_FROM
from neurocohort.storage.stores.variables import FEATURE_COLUMNS

_LISTED, _MOST_LISTED = 12, 48
_NAMES = {
    "motion": "Motion, mm",
    "dropout_slices": "Dropout slices",
    "snr": "SNR",
    "tensor_residual": "Tensor residual",
    "gradient_fit": "Gradient fit",
    "brain_volume": "Brain, ml",
    "coverage": "Coverage",
    "template_correlation": "Fit to template",
    "map_coverage": "Map's coverage",
    "cohort_correlation": "Correlation with the cohort",
    "cohort_distance": "Distance from the cohort",
    "features_present": "Features present",
    "feature_distance": "Features' distance",
}


def quality_section(quality: xr.Dataset) -> list[Part]:
    measures, flagged = quality["measure"].values.tolist(), int(quality["flagged"].sum())
    names, marked = [_NAMES[name] for name in measures], quality["measure_shortfall"].values >= FLAGGED_FROM
    values = np.column_stack([quality[name].values for name in measures])
    count = min(max(_LISTED, flagged), _MOST_LISTED)
    rows = [
        [
            subject,
            *(f"{_shown(value)} !" if mark else _shown(value) for value, mark in zip(row, marks.tolist(), strict=True)),
        ]
        for subject, row, marks in zip(quality["subject"].values[:count], values, marked, strict=False)
    ]
    caption = (
        f"Worst first; {flagged:,} of {len(values):,} are flagged. A mark means {FLAGGED_FROM:g} robust SDs worse than "
        "the site's median. Nobody is left out for it. tables/quality.tsv has everyone."
    )
    parts: list[Part] = [Table(caption, ["Subject", *names], rows)]
    if "group_p_value" in quality:
        groups = {f"{side.capitalize()}s": values[quality["group"].values == side] for side in ("patient", "control")}
        rows = [[name, *(_shown(_median(column)) for column in own.T)] for name, own in groups.items()]
        rows.append(["p", *("" if np.isnan(p) else f"{p:.2g}" for p in quality["group_p_value"].values)])
        parts.append(
            Table("Medians, and a rank test within sites, corrected for the number of measures.", ["", *names], rows)
        )
    if "feature" in quality.dims:
        parts.append(_features(quality.isel(feature=slice(_LISTED))))
    if "picture" not in quality:
        return parts
    tiles = []
    for row, picture in enumerate(quality["picture"].values):
        imsave(content := io.BytesIO(), picture, vmin=0, vmax=255, cmap="gray", format="png")
        why = f": {quality['worst_measure'].values[row]}" if quality["flagged"][row] else ""
        tiles.append(Picture(f"{quality['subject'].values[row]}{why}", base64.b64encode(content.getvalue()).decode()))
    what = f"`{quality.attrs['settings']['shown']}` in each scan's own space, worst first"
    return [*parts, Sheet(f"{what}: from above, from behind and from the right.", tiles)]


def _features(quality: xr.Dataset) -> Table:
    rows = [
        [feature, str(missing), str(outlying), *([subject, f"{value:.4g}", f"{z:.1f}"] if outlying else [""] * 3)]
        for feature, missing, outlying, subject, value, z in zip(
            *(quality[name].values.tolist() for name in FEATURE_COLUMNS), strict=True
        )
    ]
    caption = (
        f"Features with missing values, or with outliers beyond a robust z-score of {OUTLYING_FROM:g}; the most "
        "extreme first. tables/feature_quality.tsv has more."
    )
    return Table(caption, ["Feature", "Missing", "Outliers", "Most extreme", "Value", "Robust z"], rows)


def _median(values: np.ndarray) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan


def _shown(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
