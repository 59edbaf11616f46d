"""The regions that different methods found, on the same slices."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from neurocohort.jobs.analyses.localize.settings import Localizing
from neurocohort.jobs.config.study import Study
from neurocohort.jobs.report.parts import Part, Picture
from neurocohort.jobs.report.slices import Slices


def side_by_side(study: Study, results: Mapping[str, xr.Dataset]) -> list[Part]:
    """Give a figure for each measure in which several analyses looked for regions."""
    by_measure: dict[str, dict[str, Localizing]] = {}
    for name, result in results.items():
        if isinstance(analysis := study.analyses[name], Localizing):
            for measure in result["measure"].values.tolist():
                by_measure.setdefault(measure, {})[name] = analysis
    pictures: list[Part] = []
    for measure, analyses in by_measure.items():
        if len(analyses) < 2:
            continue
        maps = {
            f"{name}: {title}": values.sel(measure=measure).values
            for name, analysis in analyses.items()
            for title, values in analysis.findings(results[name]).items()
        }
        backdrops = {str(results[name]["measure"].values[0]): results[name] for name in analyses}
        backdrop = next(name for name in ("fa", measure, *backdrops) if name in backdrops)
        scaled = {title: values / (np.abs(values).max() or 1) for title, values in maps.items()}
        caption = (
            f"What each method finds in {measure}, on the mean {backdrop}, each scaled to a peak of 1. "
            "Red is higher in patients, or a positive weight. Left is on the left."
        )
        pictures.append(Picture.of(Slices(backdrops[backdrop]).compare(scaled, 1), caption))
    return pictures
