"""What the summary and section of ``regions`` say of an ``effect``."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.regions.columns import is_family_wise
from neurocohort.jobs.report.effects import words_for
from neurocohort.jobs.report.parts import Table, number
from neurocohort.jobs.report.wording import showing
from neurocohort.pipeline.inference.p_values import ALPHA

_MOST_PAIRS_LISTED = 30


def with_interval(value: float, bounds: np.ndarray) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.3g} ({bounds[0]:.3g} to {bounds[1]:.3g})"


def described(result: xr.Dataset, row: xr.Dataset) -> str:
    if "f" in row:
        return f"F = {row['f'].item():.1f}, partial η² = {row['eta_squared'].item():.2f}"
    slope = with_interval(row["slope"].item(), row["slope_interval"].values.ravel())
    return f"{words_for(result).contrast} {slope}, partial r = {row['partial_r'].item():.2f}"


def columns(rows: xr.Dataset) -> dict[str, list[str]]:
    """Give those of the report's table that tell the size of the effect."""
    found = {}
    for level in rows["level"].values.tolist() if "level" in rows.dims else ():
        means, sds = (rows[key].sel(level=level).values for key in ("level_mean", "level_sd"))
        found[f"{level} (SD)"] = [f"{showing(m, sd)} ({showing(sd, sd)})" for m, sd in zip(means, sds, strict=True)]
    if "f" in rows:
        return found | {
            "Partial η²": list(map(number, rows["eta_squared"].values)),
            "F": list(map(number, rows["f"].values)),
        }
    return found | {
        "Coefficient (95% CI)": list(map(with_interval, rows["slope"].values, rows["slope_interval"].values.T)),
        "Partial r": list(map(number, rows["partial_r"].values)),
        "t": list(map(number, rows["t"].values)),
    }


def _corrected(result: xr.Dataset) -> str:
    return "pair_p_fwe" if is_family_wise(result) else "pair_p_fdr"


def pair_counts(result: xr.Dataset, rows: xr.Dataset) -> list[str]:
    if "pair" not in rows.dims:
        return []
    counts = zip(rows["pair"].values.tolist(), (rows[_corrected(result)].values < ALPHA).sum(axis=1), strict=True)
    return [f"In pairs, corrected for those too: {'; '.join(f'{name} in {count:,}' for name, count in counts)}."]


def pair_table(result: xr.Dataset, rows: xr.Dataset) -> list[Table]:
    if "pair" not in rows.dims:
        return []
    name, cells = "FWE p" if is_family_wise(result) else "FDR p", []
    for row, pair in list(np.ndindex(rows.sizes["row"], rows.sizes["pair"]))[:_MOST_PAIRS_LISTED]:
        own = rows.isel(row=row, pair=pair)
        difference = with_interval(own["pair_difference"].item(), own["pair_difference_interval"].values)
        tests = number(own["pair_t"].item()), *(f"{own[key].item():.2g}" for key in ("pair_p", _corrected(result)))
        cells.append([own["name"].item(), own["pair"].item(), difference, *tests])
    caption = "The pairs where F is clearest. The correction is over all pairs and tests; the exported table has all."
    return [Table(caption, ["", "Pair", "Difference (95% CI)", "t", "p", name], cells)]
