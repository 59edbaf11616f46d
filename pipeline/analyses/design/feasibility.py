"""Rejecting, before any work, an analysis that cannot be estimated."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from neurocohort.pipeline.analyses.design import effect_checks
from neurocohort.pipeline.analyses.design.design import Design
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.analyses.options.base import Comparison, Folds, Options
from neurocohort.pipeline.analyses.options.shapes import OfShapes
from neurocohort.pipeline.errors import CohortError, listed, nearest_hint
from neurocohort.pipeline.inference import balance
from neurocohort.pipeline.inference.exchangeability import Exchangeability
from neurocohort.pipeline.inference.terms import SITE

_SMALL_GROUP, _FEW_PERMUTATIONS = 10, 50
# Smaller groups often lie apart by chance alone: three and three do in one cohort of ten.
_FEWEST_TO_SHOW_SEPARATION = 5


def check_subjects(options: Options, labels: Labels, everyone: Sequence[str], seed: int) -> list[str]:
    """Raise what cannot be estimated from these subjects, and give warnings."""
    warnings = []
    if isinstance(options, OfShapes) and options.template and options.template not in everyone:
        raise CohortError(f"`template` is no subject's id. {nearest_hint(options.template, everyone)}")
    if len(labels.ids) < 2:
        raise CohortError("it has fewer than two subjects.")
    if isinstance(options, OfShapes) and labels.patient is None:
        warnings.append("the study has no `group`, so no groups are compared.")
    elif isinstance(options, Comparison):
        if labels.reference is not None and not labels.reference.any():
            raise CohortError("none of its subjects is in `train_on`.")
        design = Design.of(options, labels, seed)
        warnings += _check_effect(design, labels) if design.effect else _check_design(design)
        if options.adjust is None and not design.effect:
            _check_overlap(design)
    return [*warnings, *(_few_pairs(labels) if options.takes == "sides" else ())]


def can_be_cross_validated(design: Design) -> bool:
    """Tell whether a part of a feasible design still has the subjects and sites for its splits and its model."""
    too_few = [] if design.effect else _too_few(design)
    return not any(chain(too_few, _site_problems(design), _training(design)))


def _check_design(design: Design) -> Iterator[str]:
    if not design.requirements.must_permute:
        design = replace(design, requirements=design.requirements._replace(permutations=0))
    problems = list(_too_few(design)) or [*_site_problems(design), *_confounded(design)]
    problems = problems or list(_training(design) if design.requirements.splits else _freedom(design))
    if problems := problems or list(_untestable(design)):
        raise CohortError(*problems)
    return _warnings(design)


def _check_overlap(design: Design) -> None:
    """Only the user knows whether such a covariate's trend holds beyond each group, or results from the diagnosis."""
    smaller = min(_persons(design, design.patient), _persons(design, ~design.patient))
    names = balance.without_overlap(design.subjects)
    if names and smaller >= _FEWEST_TO_SHOW_SEPARATION:
        raise CohortError(
            f"the groups hardly overlap in {listed(names)}, so the data cannot tell its effect from theirs. Compare "
            "subjects who are alike in it, with `where` or `exclude`. Or state `adjust`: without it, if it results "
            "from the diagnosis; with it, if its trend within the groups also holds between them."
        )


def _check_effect(design: Design, labels: Labels) -> Iterator[str]:
    training = design.training
    assert design.effect and training.effect
    problems = list(effect_checks.changes_within_persons(training, training.effect))
    problems += effect_checks.visits_without_persons(training, training.effect, labels)
    problems = problems or list(effect_checks.too_few(training, training.effect))
    whom = "subject" if design.reference is None else "subject in `train_on`"
    problems = problems or [*_site_problems(training, whom), *effect_checks.inestimable(training, training.effect)]
    if problems := problems or list(_training(design) if design.requirements.splits else ()):
        raise CohortError(*problems)
    return effect_checks.warnings_of(design, design.effect, labels)


def _few_pairs(labels: Labels) -> Iterator[str]:
    unit, what = labels.unit_codes, "persons" if labels.family is None else "families"
    patient = np.zeros(len(unit), dtype=bool) if labels.patient is None else labels.patient
    if (fewest := min(len(set(unit[patient == side])) for side in set(patient))) < 3:
        raise CohortError(f"it has fewer than three {what}.")
    if fewest < 6:
        yield f"with {fewest} {what}, the p of left against right stays near or above {2 / 2**fewest:.2g}."


def _persons(design: Design, chosen: np.ndarray) -> int:
    return len(np.unique(design.person[chosen]))


def _too_few(design: Design) -> Iterator[str]:
    rule = design.requirements.splits
    for side, chosen in (("patient", design.patient), ("control", ~design.patient)):
        count, what = len(np.unique(design.unit[chosen])), "persons" if design.family is None else "families"
        if isinstance(rule, Folds) and 0 < count < rule.folds:
            yield f"the {side} group has {count} {what}, fewer than the {rule.folds} folds. Lower `splits.folds`."
        elif count < 3:
            needed = "two to train on and one to hold out" if rule else "three"
            yield f"the {side} group has {count or 'no'} {what}; it takes {needed}."


def _site_problems(design: Design, whom: str = "subject") -> Iterator[str]:
    needs = [
        name for name, used in (("leave-site-out", design.by_site), ("ComBat", design.requirements.combat)) if used
    ]
    if needs and len(design.sites) < 2:
        yield f"{' with '.join(needs)} needs two sites or more, from the key `site`, but there are {len(design.sites)}."
    if design.removes_site or design.by_site:
        for code, name in enumerate(design.sites):
            if _persons(design, design.site == code) == 1:
                yield (
                    f"site {name} has one {whom}, {listed(design.ids[design.site == code])}, whose own values cannot "
                    "be told from the site's effect. List them under `exclude`, or merge the site with another."
                )


def _regress_groups(design: Design, names: list[str]) -> tuple[np.ndarray, int]:
    """Give what these confounds leave unexplained of the groups, and the rank of their design."""
    everyone = np.arange(len(design.patient))
    basis = design.encode(names).regression(everyone).basis
    return design.patient - basis @ (design.patient @ basis), basis.shape[1]


def _explains_groups(design: Design, names: list[str]) -> bool:
    residuals, _ = _regress_groups(design, names)
    return bool(np.abs(residuals).max() < 1e-6)


def _confounded(design: Design) -> Iterator[str]:
    needs_site = design.sites and (design.removes_site or design.by_site or design.requirements.permutations)
    names = list(dict.fromkeys([SITE, *design.adjust] if needs_site else design.adjust))
    alone = [name for name in names if _explains_groups(design, [name])]
    for name in alone:
        yield (
            "every site holds one group only, so a difference between the groups cannot be told from one of site."
            if name == SITE
            else f"the covariate `{name}` gives the diagnosis away, so adjusting for it would remove every difference "
            "between the groups. Take it out of `covariates` or `adjust`."
        )
    if not alone and _explains_groups(design, design.adjust):
        yield f"{listed(design.adjust)} together give the diagnosis away, so nothing would be left after `adjust`."


def _training(design: Design) -> Iterator[str]:
    training = ~design.splits().held_out
    if design.by_site:
        training = np.array([~np.isin(design.unit, design.unit[~row]) for row in training])
    if design.reference is not None:
        training &= design.reference
    for side, chosen in () if design.effect else (("patient", design.patient), ("control", ~design.patient)):
        counts = (training & chosen).sum(axis=1)
        if counts.min() < 2:
            where = f"without site {design.sites[counts.argmin()]}" if design.by_site else "with these `splits`"
            yield f"{where}, {counts.min()} of the {side} group are left to train on, and it takes two."
    fewest = int(training.sum(axis=1).min())
    _, terms = _regress_groups(design, design.adjust)
    most, wanted = fewest - max(2, terms), design.requirements.components
    if most < 1:
        yield f"a training set of {fewest} scans is too small to adjust for {terms - 1} terms and fit a model."
    elif wanted and wanted > most:
        yield f"`components` is {wanted}, but a training set of {fewest} scans supports at most {most}."
    elif fewest <= (count := design.requirements.neighbors):
        yield f"a training set of {fewest} is too small for {count} `neighbors`. Lower that, or raise `splits.train`."


def _freedom(design: Design) -> Iterator[str]:
    persons, (_, terms) = design.person.max() + 1, _regress_groups(design, design.adjust)
    if persons < terms + 2:
        yield f"{persons} persons are too few to adjust for {terms - 1} terms and compare the groups."


def _untestable(design: Design) -> Iterator[str]:
    # Unequal visits can leave no two alike in their sites. The rest of the analysis stands, and a note says so.
    if np.ptp(np.bincount(design.person)):
        return
    if design.requirements.permutations and Exchangeability(design.subjects).count_labellings() == 1:
        families = "" if design.family is None else ", in one family or in families of the same size"
        yield (
            f"no patient and control were scanned at the same site or sites{families}, so no groups can be permuted. "
            "`permutations: 0` skips the test."
        )


def _lopsided_sites(design: Design) -> Iterator[str]:
    proportions, p = balance.site_imbalance(design.subjects)
    if p < 0.05:
        found = listed(f"{each:.0%} at {name}" for name, each in zip(design.sites, proportions, strict=True))
        yield (
            f"site is confounded with the diagnosis: patients are {found} (p = {p:.1g}). Only comparisons within sites "
            "count, so the study has less power than its size suggests."
        )


def _warnings(design: Design) -> Iterator[str]:
    smaller = min(_persons(design, design.patient), _persons(design, ~design.patient))
    if smaller < _SMALL_GROUP:
        yield f"one group has only {smaller} persons, so every estimate is very uncertain."
    yield from _lopsided_sites(design)
    for code, name in enumerate(design.sites):
        groups = design.patient[design.site == code]
        if groups.all() or not groups.any():
            yield (
                f"site {name} has only {'patients' if groups.all() else 'controls'}. The groups' difference cannot be "
                "estimated there, nor told from the site's own effect."
                + (" It is not in the mean over the left-out sites." if design.by_site else "")
            )
    tested_by = design.exchangeability if design.requirements.splits else Exchangeability(design.subjects)
    if design.requirements.permutations and (count := tested_by.count_distinct()) < _FEW_PERMUTATIONS:
        yield f"the groups can be permuted in only {count} distinct ways, so p stays near or above {1 / count:.2g}."
    if names := balance.without_overlap(design.subjects):
        yield f"the groups hardly overlap in {listed(names)}, so no adjustment can tell its effect from theirs."
    if len(design.sites) > 1 and not design.removes_site:
        yield "site is not adjusted for, so what is found may come from site."
