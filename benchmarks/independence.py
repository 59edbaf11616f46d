"""How often a cohort is rejected for copies, repeat scans or relatives: wrongly, and rightly."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from neurocohort.pipeline.analyses.design.independence import Identities, Remedies, check_scans
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.errors import CohortError

SUBJECTS = 6, 12, 18, 24, 40, 60, 100, 200
FEATURES = 1, 2, 3, 5, 8, 12, 30, 100, 300
KINDS = (
    "white noise",
    "smooth noise",
    "low rank",
    "heavy tails",
    "wild cells",
    "skew",
    "unstated sites",
    "small sites",
    "group effect",
    "age effect",
    "coarse values",
    "scaled counts",
    "counts",
    "missing cells",
    "lesions",
    "gain",
    "densities",
    "sites and a group effect",
)


def is_rejected(
    values: np.ndarray, patient: np.ndarray, columns: dict[str, np.ndarray], site: np.ndarray | None = None
) -> bool:
    labels = Labels([f"sub-{row:03}" for row in range(len(values))], patient == 1, site, None, None, {}, {})
    text = {name: cells.astype(str) for name, cells in columns.items()}
    try:
        check_scans("features", values, labels, Identities(text, Remedies("", "", "", "")))
    except CohortError:
        return True
    return False


def independent_cohort_is_rejected(kind: str, rng: np.random.Generator) -> bool:
    """Draw a cohort of unrelated people, of any size, with columns that divide it into small groups."""
    count = rng.choice(SUBJECTS)
    width = rng.choice(FEATURES)
    patient = np.arange(count) % 2
    age = rng.integers(20, 60, count)
    site = rng.integers(0, max(2, count // rng.choice([2, 4, 10])), count) if kind == "small sites" else None
    columns = {
        "age": age,
        "years_of_illness": age - rng.integers(15, 20, count),
        "score": patient * rng.integers(10, 50, count),
        "matched_pair": np.arange(count) // 2,
        "scan_day": rng.permutation(count) // 3,
    }
    values = _features(kind, rng.normal(size=(count, width)), patient, age, site, rng)
    return is_rejected(values, patient, columns, site)


def _features(
    kind: str,
    noise: np.ndarray,
    patient: np.ndarray,
    age: np.ndarray,
    site: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    count, width = noise.shape
    position = np.arange(width)

    def low_rank() -> np.ndarray:
        rank = rng.integers(1, 6)
        return rng.normal(size=(count, rank)) @ rng.normal(size=(rank, width))

    def unstated_sites() -> np.ndarray:
        sites = rng.integers(2, 7)
        return rng.choice([0.5, 1, 3, 10]) * rng.normal(size=(sites, width))[rng.integers(0, sites, count)]

    def is_missing() -> np.ndarray:
        is_cut = position > rng.integers(width // 2, 2 * width, (count, 1))
        return is_cut | (rng.random(noise.shape) < rng.uniform(0, 0.6, (count, 1)))

    def is_lesion() -> np.ndarray:
        return np.abs(position - rng.uniform(0, width, (count, 1))) < width * rng.choice([0.03, 0.1, 0.2])

    def gain() -> np.ndarray:
        return 1 + rng.choice([0.02, 0.2]) * rng.normal(size=(count, 1))

    def densities() -> np.ndarray:
        voxels = gain() * rng.normal(rng.normal(0, 0.1, (count, 1)), 1, (count, 500))
        counts = np.array([np.histogram(row, max(width, 8), (-5, 5))[0] for row in voxels], dtype=float)
        return gaussian_filter1d(counts, 1 + width / 30, axis=1) / 500

    return {
        "densities": densities,
        "white noise": lambda: noise,
        "smooth noise": lambda: gaussian_filter1d(noise, rng.uniform(1, 1 + width / 3), axis=1),
        "low rank": lambda: low_rank() + rng.choice([0, 0.01, 0.1, 0.5]) * noise,
        "heavy tails": lambda: noise / np.sqrt(rng.chisquare(2, (count, 1))),
        "wild cells": lambda: rng.standard_cauchy(noise.shape),
        "skew": lambda: np.exp(2 * noise),
        "unstated sites": lambda: noise + unstated_sites(),
        "small sites": lambda: noise + 3 * rng.normal(size=noise.shape)[site],
        "group effect": lambda: noise + rng.choice([3, 10, 100]) * np.outer(patient, position <= rng.integers(width)),
        "sites and a group effect": lambda: noise + unstated_sites() + np.outer(patient, position <= width // 4),
        "age effect": lambda: noise + rng.choice([0.03, 0.1, 0.3]) * np.outer(age, rng.normal(size=width)),
        "coarse values": lambda: (rng.choice([0.5, 1, 3, 10]) * noise + rng.choice([0, 50])).round(),
        "scaled counts": lambda: (rng.choice([1, 3, 10]) * noise + 50).round() * rng.uniform(0.5, 1.5, width),
        "counts": lambda: rng.poisson(rng.choice([0.3, 1, 3]) * np.exp(rng.normal(size=(count, 1))), noise.shape),
        "missing cells": lambda: np.where(is_missing(), np.nan, noise),
        "lesions": lambda: noise + 10 * patient[:, None] * is_lesion(),
        "gain": lambda: rng.uniform(0.3, 0.7, width) * gain() * (1 + rng.choice([0, 0.005, 0.05]) * noise),
    }[kind]()


def two_visits_are_rejected(reliability: float, width: int, rng: np.random.Generator, *, has_column: bool) -> bool:
    """Draw 30 people with two scans each, whose features have that intraclass correlation."""
    person = np.arange(60) // 2
    values = np.sqrt(reliability) * rng.normal(size=(30, width))[person]
    values += np.sqrt(1 - reliability) * rng.normal(size=values.shape)
    return is_rejected(values, person % 2, {"code": person} if has_column else {})


def main(cohorts: int = 2000) -> None:
    rng = np.random.default_rng(2)
    print("| Unrelated people | Cohorts | Rejected |\n|---|---|---|")
    for kind in KINDS:
        rejected = sum(independent_cohort_is_rejected(kind, rng) for _ in range(cohorts))
        print(f"| {kind.capitalize()} | {cohorts:,} | {rejected} |", flush=True)
    print("\n| Features | Intraclass correlation | Rejected, with a column | Without |\n|---|---|---|---|")
    for width in (3, 12, 100):
        for reliability in (0.3, 0.6, 0.9):
            rates = [
                np.mean([two_visits_are_rejected(reliability, width, rng, has_column=has_column) for _ in range(100)])
                for has_column in (True, False)
            ]
            print(f"| {width} | {reliability} | {rates[0]:.0%} | {rates[1]:.0%} |")


if __name__ == "__main__":
    main()
