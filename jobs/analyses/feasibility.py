"""Refusing, before any work, a comparison that cannot be estimated."""

from collections.abc import Iterator

import numpy as np

from neurocohort.jobs.analyses.comparison import Folds
from neurocohort.jobs.analyses.design import Design
from neurocohort.pipeline.learn.confounds import SITE, Confounds
from neurocohort.pipeline.learn.splits import count_labellings
from neurocohort.storage.errors import InputError, listed

_SMALL_GROUP = 10
_STRONG_TIE = 0.1


def check_design(design: Design) -> list[str]:
    if not design.demands.splits:
        _, design = design.tested()
    problems = list(_too_few(design)) or [*_site_problems(design), *_confounded(design)]
    problems = problems or list(_training(design) if design.demands.splits else _freedom(design))
    problems = problems or list(_untestable(design))
    if problems:
        raise InputError(*problems)
    return list(_warnings(design))


def _persons(design: Design, chosen: np.ndarray) -> int:
    return len(np.unique(design.person[chosen]))


def _too_few(design: Design) -> Iterator[str]:
    rule = design.demands.splits
    for side, chosen in (("patient", design.patient), ("control", ~design.patient)):
        count = _persons(design, chosen)
        if isinstance(rule, Folds) and 0 < count < rule.folds:
            yield f"the {side} group has {count} persons, fewer than the {rule.folds} folds. Lower `splits.folds`."
        elif count < 3:
            needed = "two to train on and one to hold out" if rule else "three"
            yield f"the {side} group has {count or 'no'} persons; it takes {needed}."


def _site_problems(design: Design) -> Iterator[str]:
    needs = ["leave-site-out"] * design.by_site + ["ComBat"] * design.demands.combat
    if needs and len(design.sites) < 2:
        yield f"{' with '.join(needs)} needs two sites or more, from the key `site`, but there are {len(design.sites)}."
    if design.removes_site or design.by_site:
        for code, name in enumerate(design.sites):
            if _persons(design, design.site == code) == 1:
                yield (
                    f"site {name} has one subject, whose own values cannot be told from the site's effect. "
                    "Exclude the subject, or merge the site with another."
                )


def _regress_groups(design: Design, names: list[str]) -> tuple[np.ndarray, int]:
    """Give what these confounds leave unexplained of the groups, and the rank of their design."""
    everyone = np.arange(len(design.patient))
    basis = Confounds.encode({name: design.confounds[name] for name in names}, len(everyone)).regression(everyone).basis
    return design.patient - basis @ (design.patient @ basis), basis.shape[1]


def _explains_groups(design: Design, names: list[str]) -> bool:
    residuals, _ = _regress_groups(design, names)
    return bool(np.abs(residuals).max() < 1e-6)


def _confounded(design: Design) -> Iterator[str]:
    needs_site = design.sites and (design.removes_site or design.by_site or design.demands.permutations)
    names = list(dict.fromkeys([SITE] * bool(needs_site) + design.adjust))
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
        training = np.array([~np.isin(design.person, design.person[~row]) for row in training])
    for side, chosen in (("patient", design.patient), ("control", ~design.patient)):
        counts = (training & chosen).sum(axis=1)
        if counts.min() < 2:
            where = f"without site {design.sites[counts.argmin()]}" if design.by_site else "with these `splits`"
            yield f"{where}, {counts.min()} of the {side} group are left to train on, and it takes two."
    fewest = int(training.sum(axis=1).min())
    _, terms = _regress_groups(design, design.adjust)
    most, wanted = fewest - max(2, terms), design.demands.components
    if most < 1:
        yield f"a training set of {fewest} scans is too small to adjust for {terms - 1} terms and classify."
    elif wanted and wanted > most:
        yield f"`components` is {wanted}, but a training set of {fewest} scans supports at most {most}."


def _freedom(design: Design) -> Iterator[str]:
    persons, (_, terms) = design.person.max() + 1, _regress_groups(design, design.adjust)
    if persons < terms + 2:
        yield f"{persons} persons are too few to adjust for {terms - 1} terms and compare the groups."


def _labellings(design: Design) -> int:
    _, tested = design.tested()
    return count_labellings(tested.person, tested.site, tested.patient)


def _untestable(design: Design) -> Iterator[str]:
    if design.demands.permutations and _labellings(design) == 1:
        yield (
            "no patient and control were scanned at the same site or sites (at their first scan, if their visits "
            "differ in number), so no groups can be permuted. `permutations: 0` skips the test."
        )


def _tie_to_groups(design: Design) -> float:
    """Give the share of the groups' variance within sites that the adjusted covariates explain, less chance."""
    left = []
    for names in ([SITE], [SITE, *design.adjust]):
        residuals, rank = _regress_groups(design, names)
        left.append((residuals**2).sum() / max(len(residuals) - rank, 1))
    return float(1 - left[1] / left[0])


def _lopsided_sites(design: Design) -> Iterator[str]:
    """Pearson's chi-squared test, on each person's first scan."""
    from scipy.special import chdtrc

    first = np.unique(design.person, return_index=True)[1]
    counts, share = np.bincount(design.site[first], minlength=len(design.sites)), design.patient[first].mean()
    shares = np.bincount(design.site[first], design.patient[first], len(counts)) / np.maximum(counts, 1)
    if len(counts) > 1 and (p := chdtrc(len(counts) - 1, counts @ (shares - share) ** 2 / share / (1 - share))) < 0.05:
        found = listed(f"{each:.0%} at {name}" for name, each in zip(design.sites, shares, strict=True))
        yield (
            f"site is confounded with the diagnosis: patients are {found} (p = {p:.1g}). Adjusting for site takes "
            "some of a true difference with it, and without that, site would pass for one."
        )


def _warnings(design: Design) -> Iterator[str]:
    smaller = min(_persons(design, design.patient), _persons(design, ~design.patient))
    if smaller < _SMALL_GROUP:
        yield f"one group has only {smaller} persons, so every figure is very uncertain."
    yield from _lopsided_sites(design)
    for code, name in enumerate(design.sites):
        groups = design.patient[design.site == code]
        if groups.all() or not groups.any():
            yield (
                f"site {name} has only {'patients' if groups.all() else 'controls'}. The groups' difference cannot be "
                "estimated there, nor told from the site's own effect."
                + " It is not in the mean over the left-out sites."
                * design.by_site
            )
    if design.demands.permutations and (count := _labellings(design)) < 100:
        yield f"the groups can be permuted in only {count} ways, so p stays near or above {1 / count:.2g}."
    if design.by_site and design.demands.permutations and _tie_to_groups(design) > _STRONG_TIE:
        yield (
            "the covariates go strongly with the group, which can make the p of leave-site-out too small. "
            "Take p from an analysis with folds."
        )
    if len(design.sites) > 1 and not design.removes_site:
        yield "site is not adjusted for, so what is found may come from site."
