"""The report's tables and figures of ``regions``."""

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.localize.figures import map_figures
from neurocohort.jobs.analyses.regions import figures, of_effects
from neurocohort.jobs.analyses.regions.columns import (
    Tract,
    as_rows,
    criterion,
    leading,
    size_of,
    stretches_of,
    tracts_in,
)
from neurocohort.jobs.analyses.regions.exports import painted
from neurocohort.jobs.report.effects import words_for
from neurocohort.jobs.report.parts import Part, Picture, Table, number
from neurocohort.jobs.report.wording import showing

_MOST_PLOTTED, _MOST_LISTED, _MOST_FORESTS, _MOST_TRACTS = 50, 20, 3, 24


def section(result: xr.Dataset) -> list[Part]:
    rows, passing = as_rows(result), criterion(result)
    tracts, (size, title), contrast = tracts_in(rows), size_of(result), words_for(result).contrast
    first, parts = leading(rows, tracts, _MOST_PLOTTED), list[Part]()
    if tracts:
        shown = sorted(tracts, key=lambda each: rows["rank"].values[each.rows].min())[:_MOST_TRACTS]
        caption = f"{title} along each tract. Grey stretches have a {passing}."
        if "patients" in rows or "level" in rows.dims:
            caption = f"Plain means along each tract, with their standard errors. Grey stretches have a {passing}."
        if len(shown) < len(tracts):
            caption += f" These are the clearest {len(shown)} of {len(tracts)} tracts."
        parts.append(Picture.of(figures.profiles(rows, shown, stretches_of(rows, tracts)), caption))
    intervals = "" if "f" in result else " with 95% confidence intervals, each for itself"
    caption = f"Adjusted effect sizes{intervals}. Filled ones have a {passing}."
    if "meta_cohens_d" in rows:
        caption += " A tick is the random-effects mean of the sites."
    parts.append(Picture.of(figures.effect_sizes(first, contrast), caption + _chosen(first, rows, tracts)))
    listed = first.isel(row=slice(_MOST_LISTED))
    caption = f"The coefficient is the {contrast}. " if "slope" in result and "level" not in result.dims else ""
    parts.append(
        _table(listed, f"{caption}Any means are not adjusted; effects and p are.{_chosen(listed, rows, tracts)}")
    )
    parts += of_effects.pair_table(result, listed)
    if result.sizes.get("region", 0) > 1:
        d = result[size].values
        maps = {"all regions": d, passing: d * rows["significant"].values.reshape(d.shape)}
        dims, measures = ("measure", "x", "y", "z"), {"measure": result["measure"]}
        images = {
            key: xr.DataArray([painted(result, own) for own in each], measures, dims) for key, each in maps.items()
        }
        parts += map_figures(result, images, f"{title} of each region, {contrast}", shared=True)
    return parts + _forests(result, rows, first)


def _chosen(shown: xr.Dataset, rows: xr.Dataset, tracts: list[Tract]) -> str:
    if shown.sizes["row"] == rows["tested"].sum():
        return ""
    nodes = ", with one node for each tract" if tracts else ""
    return (
        f" These are the clearest {shown.sizes['row']} of {rows.sizes['row']:,}{nodes},"
        " so they overstate the effect. The exported table has all."
    )


def _table(rows: xr.Dataset, caption: str) -> Table:
    def means(group: str) -> list[str]:
        parts = zip(
            rows[f"{group}_mean"].values, rows[f"{group}_sd"].values, rows["adjusted_difference"].values, strict=True
        )
        return [f"{showing(mean, difference)} ({showing(sd, sd)})" for mean, sd, difference in parts]

    columns = {"Feature" if "feature" in rows.coords else "Region": rows["name"].values.tolist()}
    if "cohens_d" in rows:
        columns |= {"Patients (SD)": means("patient"), "Controls (SD)": means("control")}
        columns |= {"d (95% CI)": with_intervals(rows, "cohens_d"), "t": list(map(number, rows["t"].values))}
    else:
        columns |= of_effects.columns(rows)
    for heading, key in (("p", "p"), ("FDR p", "p_fdr"), ("FWE p", "p_fwe")):
        if np.isfinite(rows[key]).any():
            columns[heading] = [f"{p:.2g}" for p in rows[key].values]
    if "meta_cohens_d" in rows and np.isfinite(rows["meta_cohens_d"]).any():
        columns["Random-effects d"] = with_intervals(rows, "meta_cohens_d")
        columns["I²"] = ["" if np.isnan(part) else f"{part:.0%}" for part in rows["i_squared"].values]
    return Table(caption, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def with_intervals(rows: xr.Dataset, name: str) -> list[str]:
    parts = zip(rows[name].values, *rows[f"{name}_interval"].values, strict=True)
    return ["" if np.isnan(d) else f"{d:z.2f} ({low:.2f} to {high:.2f})" for d, low, high in parts]


def _forests(result: xr.Dataset, rows: xr.Dataset, first: xr.Dataset) -> list[Part]:
    """Draw the first measure's whole mask, and the clearest of the rest."""
    if "site" not in result.dims:
        return []
    chosen = [first.isel(row=number) for number in range(first.sizes["row"])]
    if "region" in result.dims:
        chosen = [rows.isel(row=0), *(row for row in chosen if row["rank"] != rows["rank"][0])]
    return [
        Picture.of(
            figures.forest(row),
            f"{row['name'].item()} by site, with the numbers of patients / controls, and 95% confidence intervals. "
            f"I² is {float(row['i_squared']):.0%}. The pooled estimate is that of one model for everyone.",
        )
        for row in [row for row in chosen if row["meta_sites"] > 1][:_MOST_FORESTS]
    ]
