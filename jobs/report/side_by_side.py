"""The regions that different methods found, on the same slices."""

from collections.abc import Sequence

import numpy as np

from neurocohort.jobs.report.parts import Part, Picture, Section
from neurocohort.jobs.report.slices import Slices


def side_by_side(sections: Sequence[Section]) -> list[Part]:
    """Give a figure for each measure in which several analyses looked for regions."""
    by_measure: dict[str, list[Section]] = {}
    for section in sections:
        for measure in section.result["measure"].values.tolist() if section.findings else ():
            by_measure.setdefault(measure, []).append(section)
    pictures: list[Part] = []
    for measure, analyses in by_measure.items():
        if len(analyses) < 2:
            continue
        maps = {
            f"{each.name}: {title}": values.sel(measure=measure).values
            for each in analyses
            for title, values in each.findings.items()
        }
        backdrops = {str(each.result["measure"].values[0]): each.result for each in analyses}
        backdrop = next(name for name in ("fa", measure, *backdrops) if name in backdrops)
        scaled = {title: values / (np.abs(values).max() or 1) for title, values in maps.items()}
        caption = (
            f"What each method finds in {measure}, on the mean {backdrop}, each scaled to a peak of 1. "
            "Red is higher in patients, or a positive effect or weight. Left is on the left."
        )
        pictures.append(Picture.of(Slices(backdrops[backdrop]).compare(scaled, 1), caption))
    return pictures
