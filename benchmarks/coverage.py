"""How often the confidence intervals of `regions` hold the true d. It is a part of ``benchmarks.calibration``."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import designs, kinds
from benchmarks.measuring import print_table

COHORTS, EFFECT = 100, 0.7
# Each site's patients and controls.
SITES = {
    "3 sites of 20 and 20": [(20, 20)] * 3,
    "8 sites, from 5 and 8 to 60 and 40": [(5, 8), (10, 10), (8, 24), (20, 12), (15, 15), (30, 30), (25, 50), (60, 40)],
    "20 sites of 12 and 18": [(12, 18)] * 20,
}
SPREADS = 0, 0.3


def holds(found: object, truth: np.ndarray | float) -> float:
    known = np.isfinite(found.low)
    return float(((found.low <= truth) & (truth <= found.high))[known].mean()) if known.any() else np.nan


def on_a_design(name: str, number: int) -> list[float]:
    """The true d is the planted difference over the SD that all features share, but for chance."""
    cohort = designs.draw(
        designs.DESIGNS[name], 1000 * list(designs.DESIGNS).index(name) + number, designs.source_of(number)
    )
    null, by_site = kinds.region_effects(cohort, cohort.values(0))
    planted = kinds.region_effects(cohort, cohort.values(0) + EFFECT * cohort.patient[:, None])[0]
    sd = np.sqrt(np.mean((planted.difference / planted.d) ** 2))
    return [
        holds(null, 0),
        holds(planted, EFFECT / sd),
        *(holds(each, 0) if by_site else np.nan for each in (by_site or [0, 0])[:2]),
    ]


def over_sites(name: str, spread: float, number: int) -> list[float]:
    """Each feature's true d is drawn for each site, about a mean of 0.4."""
    rng = np.random.default_rng(number)
    patient, site = designs.at_sites(*SITES[name])
    cohort = designs.draw(lambda own: designs.aged(own, patient, site=site), number)
    true = rng.normal(0.4, spread, (site.max() + 1, 100))
    values = rng.normal(size=(len(site), 100)) + true[site] * patient[:, None] + 0.02 * cohort.confounds["age"][:, None]
    pooled, by_site = kinds.region_effects(cohort, values)
    return [holds(by_site.own, true), holds(by_site.combined, 0.4), holds(pooled, 0.4)]


def _percent(values: np.ndarray) -> list[str]:
    return ["" if np.isnan(each) else f"{100 * each:.1f}" for each in values]


def print_tables(pool: ProcessPoolExecutor) -> None:
    rates = {
        name: np.mean(list(pool.map(partial(on_a_design, name), range(COHORTS))), axis=0) for name in designs.DESIGNS
    }
    rates["All designs"] = np.nanmean(list(rates.values()), axis=0)
    print_table(
        ["Coverage, %", "d, no effect", f"d, {EFFECT:g} SD", "A site's d", "Random-effects d"],
        ([name, *_percent(each)] for name, each in rates.items()),
    )
    print_table(
        ["Coverage by sites, %", "SD of the true d", "A site's d", "Random-effects d", "Pooled d"],
        (
            [
                name,
                spread,
                *_percent(np.mean(list(pool.map(partial(over_sites, name, spread), range(COHORTS // 2))), axis=0)),
            ]
            for name in SITES
            for spread in SPREADS
        ),
    )
