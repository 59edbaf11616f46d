"""The table of who is in the cohort, and of how its groups differ."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from neurocohort.jobs.report.parts import Table, number
from neurocohort.jobs.report.wording import counted, joined, showing
from neurocohort.pipeline.analyses.design.exposure import FEWEST_PERSONS
from neurocohort.pipeline.inference.baseline import Difference, of_labels, of_numbers
from neurocohort.pipeline.inference.subjects import means_by
from neurocohort.pipeline.inference.terms import as_labels, coded_forms

_COMPARED = ["Standardised difference", "p", "Test"]


def cohort_in_words(cohort: xr.Dataset) -> str:
    text = counted(cohort.sizes["subject"], "scan")
    if "group" in cohort:
        counts = Counter(cohort["group"].values.tolist())
        nouns = {"patient": "patients", "control": "controls", "neither": "others"}
        text += f" ({joined([f'{counts[name]:,} of {noun}' for name, noun in nouns.items() if counts[name]])})"
    if "person" in cohort and (persons := len(set(cohort["person"].values))) < cohort.sizes["subject"]:
        text += f" from {counted(persons, 'participant')}"
    if "site" in cohort:
        text += f" at {counted(len(set(cohort['site'].values)), 'site')}"
    if group := cohort.attrs["settings"].get("group"):
        patient, control = (" or ".join(group[side]) for side in ("patient", "control"))
        if (patient, control) != ("patient", "control"):
            text += f"; {group['column']} was {patient} in patients and {control} in controls"
    return text


def cohort_table(cohort: xr.Dataset) -> Table:
    settings, scans = cohort.attrs["settings"], cohort.sizes["subject"]
    groups, patient = {"All": np.ones(scans, dtype=bool)}, None
    if "group" in cohort:
        patient = cohort["group"].values == "patient"
        sides = {"Patients": patient, "Controls": cohort["group"].values == "control"}
        groups = sides | ({"Others": others} if (others := ~patient & ~sides["Controls"]).any() else {}) | groups
    rows = [["Scans", *(str(chosen.sum()) for chosen in groups.values())]]
    for name, label in (("person", "Persons"), ("family", "Families")):
        if name in cohort and settings.get(name):
            rows.append([label, *(str(len(set(cohort[name].values[chosen]))) for chosen in groups.values())])

    person = np.unique(cohort["person"].values, return_inverse=True)[1] if "person" in cohort else np.arange(scans)
    first = np.unique(person, return_index=True)[1]
    columns, patient = [chosen[first] for chosen in groups.values()], None if patient is None else patient[first]
    columns = _without_small_groups(columns)
    both = ~groups.get("Others", np.zeros(scans, dtype=bool))[first]
    for label, values in _characteristics(cohort):
        if values.dtype.kind == "f":
            values = means_by(person, values)
            compared = [] if patient is None else _worded(of_numbers(values[both], patient[both]))
            rows.append([label, *(_mean_and_sd(values[side]) for side in columns), *compared])
            continue
        levels, codes = np.unique(values.tolist(), return_inverse=True)
        values = levels[means_by(person, codes[:, None] == np.arange(len(levels))).argmax(axis=1)]
        compared = [] if patient is None else _worded(of_labels(values[both], patient[both]))
        rows.append([label, *[""] * len(columns), *compared])
        for level, members in _levels_to_show(values).items():
            rows.append([f"{label} {level}", *(_count_and_percentage(members[side]) for side in columns)])
    header, caption = ["", *groups], "Numbers are counts, or means with their SD."
    if any(row[0].endswith(" pooled)") for row in rows):
        caption += f" Levels of fewer than {FEWEST_PERSONS} persons are pooled, if need be with the next smallest."
    if not columns[-1].any():
        caption += f" A group of fewer than {FEWEST_PERSONS} persons is not described."
    if len(first) < scans:
        caption += " Each person counts once: by their mean, or by their commonest label."
    if any(len(row) > len(header) for row in rows):
        header += _COMPARED
        caption += " The tests are uncorrected, and take persons to be independent."
    if "mask" in cohort:
        caption += f" The mask holds {int(cohort['mask'].sum()):,} voxels."
    return Table(caption, header, [row + [""] * (len(header) - len(row)) for row in rows])


def _characteristics(cohort: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    stated = cohort.attrs["settings"]["covariates"]
    if "site" in cohort:
        yield "Site", cohort["site"].values
    columns = {name: cohort[name].values for name in stated if name in cohort}
    forms = coded_forms(columns) | (stated if isinstance(stated, dict) else {})
    for name, values in columns.items():
        # Two values are a line to a model, and two kinds of people to a reader.
        yield name, as_labels(values) if forms.get(name) == "categorical" or len(set(values)) < 3 else values
    if "template_correlation" in cohort:
        yield "Correlation with the template", cohort["template_correlation"].values


def _without_small_groups(columns: list[np.ndarray]) -> list[np.ndarray]:
    """Empty the column (person,) of a small group, and then the last one, of everyone, from which it would follow."""
    shown = [members.sum() >= FEWEST_PERSONS for members in columns]
    shown[-1] = all(shown)
    return [members & is_shown for members, is_shown in zip(columns, shown, strict=True)]


def _levels_to_show(values: np.ndarray) -> dict[str, np.ndarray]:
    """Give each level's persons (person,). The table is for a paper, so rare levels are pooled until they hide them."""
    counts = Counter(values.tolist())
    pooled: list[str] = []
    for level in sorted(counts, key=lambda level: (counts[level], level)):
        if counts[level] < FEWEST_PERSONS or 0 < sum(map(counts.__getitem__, pooled)) < FEWEST_PERSONS:
            pooled.append(level)
    shown = {level: values == level for level in sorted(counts.keys() - set(pooled))}
    return shown | ({f"({len(pooled)} pooled)": np.isin(values, pooled)} if pooled else {})


def _count_and_percentage(members: np.ndarray) -> str:
    return f"{members.sum()} ({members.mean():.0%})" if len(members) else ""


def _mean_and_sd(values: np.ndarray) -> str:
    if not len(values):
        return ""
    sd = values.std(ddof=1)
    return f"{showing(values.mean(), 10 * sd or values.mean())} ({showing(sd, sd)})"


def _worded(difference: Difference) -> list[str]:
    return [number(difference.standardized), f"{difference.p:.2g}" if difference.test else "", difference.test]
