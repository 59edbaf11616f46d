"""Whether a target can be predicted, or an effect estimated, from these subjects."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.effect import MOST_PAIRED, Effect
from neurocohort.pipeline.analyses.design.labels import Labels, oddities
from neurocohort.pipeline.analyses.options.base import GROUP, Folds
from neurocohort.pipeline.errors import DataError, listed
from neurocohort.pipeline.inference import balance
from neurocohort.pipeline.inference.column_fits import FEWEST_IN_A_GROUP
from neurocohort.pipeline.inference.confounds import basis_of
from neurocohort.pipeline.inference.linear_model import LinearModel
from neurocohort.pipeline.inference.p_values import ALPHA
from neurocohort.pipeline.inference.subjects import means_by
from neurocohort.pipeline.inference.terms import SITE, as_labels, is_age

_FEWEST, _FEW, _MOSTLY_EXPLAINED = 2 * FEWEST_IN_A_GROUP, 20, 0.8
# Proportions of a column's variance that may lie within persons.
_MOST_OF_AGE_WITHIN = 0.05
_MOST_OF_A_TARGET_WITHIN = 0.5
_TIME = re.compile("visit|time|year|month|week|day|session|wave|follow", re.IGNORECASE)
_NEARLY_ALL = 0.9


def too_few(design: Design, effect: Effect) -> Iterator[str]:
    rule, what = design.requirements.splits, "persons" if design.family is None else "families"
    if (count := len(np.unique(design.unit))) < max(_FEWEST, rule.folds if isinstance(rule, Folds) else 0):
        needed = f"the {rule.folds} folds. Lower `splits.folds`" if count >= _FEWEST and isinstance(rule, Folds) else ""
        yield f"it has {count} {what}{' to train on' if rule else ''}, fewer than {needed or _FEWEST}."
    elif not effect.levels and not np.ptp(effect.values):
        yield f"the `target` `{effect.column}` is constant among the subjects of `train_on`."
    sides = {" of the patients": design.patient, " of the controls": ~design.patient}
    for side, chosen in (sides if effect.is_interaction else {"": np.ones(len(design.ids), dtype=bool)}).items():
        counts = {level: len(np.unique(design.unit[chosen & (effect.values == level)])) for level in effect.levels}
        if rare := [f"{level} ({count})" for level, count in counts.items() if count < FEWEST_IN_A_GROUP]:
            yield (
                f"each category of the `effect` `{effect.column}` takes three {what}{side}, and some have fewer: "
                f"{listed(rare)}. Leave those out with `where`, or merge them."
            )
        elif effect.is_interaction and len(np.unique(effect.values[chosen])) < 2:
            yield f"the `effect` `{effect.name}` cannot be estimated: `{effect.column}` is the same for all{side}."


def changes_within_persons(design: Design, effect: Effect) -> Iterator[str]:
    """Reject a column whose change between visits would be lost, as tests take the mean of each person's scans.

    Two cases stand. Age that moves a little between visits has a cross-sectional effect. And a target is predicted scan
    by scan, so its test only needs most of the variance to lie between persons.
    """
    first_scan = np.unique(design.person, return_index=True)[1][design.person]
    changed = design.person[effect.values != effect.values[first_scan]]
    if not changed.size:
        return
    if not effect.levels and not effect.is_interaction:
        within = effect.values - means_by(design.person, effect.values)[design.person]
        proportion = within.var() / effect.values.var()
        if effect.is_target and proportion <= _MOST_OF_A_TARGET_WITHIN:
            return
        if is_age(effect.column) and proportion <= _MOST_OF_AGE_WITHIN:
            return
    scans = listed(design.ids[design.person == changed[0]], 3)
    yield (
        f"the {'`target`' if effect.is_target else '`effect`'} `{effect.name}` cannot be tested: `{effect.column}` "
        f"differs between the scans of {len(np.unique(changed))} of {design.person.max() + 1} persons (such as "
        f"{scans}), and change within persons is not modelled. Take one visit of each person with `where`."
    )


def visits_without_persons(design: Design, effect: Effect, labels: Labels) -> Iterator[str]:
    """Reject a time that has its baseline in nearly every family, if nothing says whose scans those are."""
    if labels.person is not None or design.family is None or not _TIME.search(effect.column):
        return
    family_values = set(zip(design.family.tolist(), as_labels(effect.values).tolist(), strict=True))
    values_in = Counter(family for family, _ in family_values)
    changing = sum(count > 1 for count in values_in.values())
    baseline, families = Counter(sorted(value for _, value in family_values)).most_common(1)[0]
    if changing >= _FEWEST and families >= _NEARLY_ALL * len(values_in):
        yield (
            f"`{effect.column}` looks like the time of a visit: it is {baseline} in nearly every family, and differs "
            "within them. Set `person` to the column that says whose scan each is; or to the id column, if each scan "
            "is of another person."
        )


def _left_of(design: Design, names: list[str]) -> float:
    """Give the proportion of the variance that these confounds leave, in the combination that they explain best."""
    tested = design.subjects.compared
    rows = np.arange(len(tested)) if design.requirements.splits else design.person
    spread = np.linalg.qr(balance.standardized(means_by(rows, tested)))[0]
    basis = basis_of(means_by(rows, design.encode(names).whole_design()))
    return float(np.linalg.svd(spread - basis @ (basis.T @ spread), compute_uv=False).min() ** 2)


def inestimable(design: Design, effect: Effect) -> Iterator[str]:
    what = f"the {'`target`' if effect.is_target else '`effect`'} `{effect.name}`"
    if _left_of(design, design.adjust) < 1e-9:
        names = [name for name in design.adjust if _left_of(design, [name]) < 1e-9] or design.adjust
        yield (
            f"{what} cannot be told from {listed(f'`{name}`' for name in names)}, so nothing of it would be left after "
            "adjustment. Take that out of `adjust`."
        )
    elif not effect.is_target:
        try:
            LinearModel(design.subjects)
        except DataError:
            persons = design.person.max() + 1
            yield f"{persons} persons are too few to adjust for {listed(design.adjust)} and test {what}."


def warnings_of(design: Design, effect: Effect, labels: Labels) -> Iterator[str]:
    assert labels.outcome is not None
    training = design.training
    yield from oddities(effect.column, effect.values, labels.ids)
    if effect.are_codes_guessed:
        yield (
            f"`{effect.column}` has few values ({listed(effect.levels)}), which are taken as categories. If they are "
            "amounts, set `effect_form: linear`."
        )
    if len(effect.levels) > MOST_PAIRED and not effect.is_interaction:
        yield f"`{effect.column}` has over {MOST_PAIRED} categories, so no pairs are compared. `where` picks some."
    if (persons := training.person.max() + 1) < _FEW:
        yield f"it has only {persons} persons{' to train on' if effect.is_target else ''}, so it is very uncertain."
    if not effect.is_interaction and (left := _left_of(training, training.adjust)) < 1 - _MOSTLY_EXPLAINED:
        yield f"what it adjusts for explains {1 - left:.0%} of `{effect.column}`, which leaves little to the scans."
    if design.reference is not None:
        if design.reference.all():
            yield "`train_on` holds everyone, so no group is compared in the deviation."
        if design.removes_site and (new := sorted(set(design.sites) - set(training.sites))):
            yield f"`train_on` holds nobody of site {listed(new)}, whose subjects therefore get no deviation."
    elif GROUP not in design.adjust and _follows_the_groups(design, effect):
        yield (
            f"the groups differ in `{effect.column}`, and `adjust` leaves out `group`, so what is found may come from "
            "the diagnosis."
        )
    if len(design.sites) > 1 and not design.removes_site and SITE in design.confounds:
        yield "site is not adjusted for, so what is found may come from site."


def _follows_the_groups(design: Design, effect: Effect) -> bool:
    """A column that stands for the diagnosis itself is what was asked for."""
    if not effect.varies_within(design.patient):
        return False
    persons = design.subjects.averaged()
    return balance.association(persons.compared, balance.indicators(persons.site), persons.patient[:, None])[1] < ALPHA
