"""Ordinary study designs in which the groups have the same mean, with simulated or real people as the noise."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage, stats

GRID = (8, 8, 6)
# Skewed noise is centred among so many, so that its mean is 0 in the population, and not in the cohort.
_SKEWED_POPULATION = 1000
SIMULATED, MAPS, TABLES = "simulated", "maps", "tables"


@dataclass
class People:
    """Along the persons. Each of the ``drivers`` acts on the features with a pattern of its own, at its own SD."""

    patient: np.ndarray
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    drivers: list[np.ndarray] = field(default_factory=list)
    site: np.ndarray | None = None
    noise: np.ndarray | float = 1.0
    patients_sd: float = 1.0  # over the controls'
    visits: np.ndarray | int = 1
    family: np.ndarray | None = None
    distort: Callable[[np.ndarray], np.ndarray] = np.asarray
    skew: float = 0  # the noise is lognormal, with this SD of its logarithm
    cut: np.ndarray | float = 0  # the proportion of the image that each person's scan lacks, from the top
    as_they_are: bool = False  # real people keep their own ages and sites, which then act as they really do


@dataclass
class Cohort:
    """Along the scans."""

    alike: np.ndarray  # (scan, feature), as if the groups varied alike
    excess: np.ndarray  # what the patients' larger SD adds to that
    patients_sd: float
    mask: np.ndarray
    patient: np.ndarray
    person: np.ndarray
    site: np.ndarray
    family: np.ndarray | None
    confounds: dict[str, np.ndarray]
    seed: int
    is_missing: np.ndarray  # (scan, feature)

    def values(self, effect: float) -> np.ndarray:
        """Plant so many SDs in a sixth of the features, which lie together."""
        places = np.argwhere(self.mask)
        near = np.argsort(np.linalg.norm(places - places.mean(axis=0), axis=1), kind="stable")[: len(places) // 6]
        return self.alike + self.excess + effect * np.outer(self.patient, np.isin(np.arange(len(places)), near))

    def as_scanned(self, values: np.ndarray) -> np.ndarray:
        """Put NaN where a scan is cut."""
        return np.where(self.is_missing, np.nan, values)


def groups(patients: int, controls: int) -> np.ndarray:
    return np.arange(patients + controls) < patients


def at_sites(*counts: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([groups(*each) for each in counts]), np.repeat(np.arange(len(counts)), np.sum(counts, axis=1))


def scaled(values: np.ndarray, sd: float) -> np.ndarray:
    return sd * stats.zscore(values)


def aged(rng: np.random.Generator, patient: np.ndarray, age: np.ndarray | None = None, **more: object) -> People:
    """Age has a trend and a curvature, of 25% and 4% of the noise's variance."""
    age = rng.uniform(20, 60, len(patient)) if age is None else age
    return People(patient, {"age": age}, [scaled(age, 0.5), scaled((age - age.mean()) ** 2, 0.2)], **more)


def with_bystanders(rng: np.random.Generator, people: People) -> People:
    count = len(people.patient)
    sex = rng.random(count) < 0.5
    people.covariates |= {"sex": sex.astype(str), "education": rng.normal(size=count), "iq": rng.normal(size=count)}
    people.drivers.append(0.4 * sex)
    return people


def balanced(rng: np.random.Generator, each: int = 30) -> People:
    """Age acts linearly."""
    people = aged(rng, groups(each, each))
    people.drivers.pop()
    return people


def balanced_sites(rng: np.random.Generator) -> People:
    patient, site = at_sites((14, 14), (14, 14), (14, 14))
    people = aged(rng, patient, site=site)
    people.drivers.pop()
    return with_bystanders(rng, people)


def older(rng: np.random.Generator) -> People:
    return aged(rng, patient := groups(40, 40), np.where(patient, rng.normal(60, 7, 80), rng.uniform(20, 80, 80)))


def moving(rng: np.random.Generator) -> People:
    log = rng.normal(0.8 * (patient := groups(30, 30)), 0.8)
    return People(patient, {"motion": np.exp(log)}, [scaled(log, 0.7)])


def unequal(rng: np.random.Generator, patients: int, controls: int, sd: float) -> People:
    return aged(rng, groups(patients, controls), patients_sd=sd)


def coded(rng: np.random.Generator) -> People:
    patient, scanner = at_sites((6, 14), (16, 4), (8, 12))
    return People(patient, {"scanner": 1.0 + scanner}, [0.7 * (scanner == code) for code in range(3)])


def lopsided(rng: np.random.Generator, noise: float = 2) -> People:
    patient, site = at_sites((24, 6), (6, 24))
    return aged(rng, patient, site=site, noise=np.where(site, 1, noise))


def interaction(rng: np.random.Generator) -> People:
    patient, site = at_sites((20, 20), (20, 20))
    people = aged(rng, patient, age := rng.normal(40 + 12 * patient * site, 9), site=site)
    people.drivers.append(scaled((age - 40) * (2 * site - 1), 0.4))
    return people


def heavy_tails(rng: np.random.Generator) -> People:
    noise = np.sqrt(3 / rng.chisquare(5, 60))
    noise[0] = 6
    return aged(rng, groups(20, 40), noise=noise)


def skewed(rng: np.random.Generator) -> People:
    return aged(rng, groups(15, 60), distort=lambda noise: stats.zscore(np.exp(0.6 * noise.clip(-4, 4)), axis=0))


def small_site(rng: np.random.Generator) -> People:
    patient, site = at_sites((14, 14), (13, 14), (4, 1))
    return aged(rng, patient, site=site, noise=np.where(site == 2, 2, 1))


def returning(rng: np.random.Generator) -> People:
    return aged(rng, patient := groups(20, 20), visits=1 + patient * rng.integers(3, size=40))


def families(rng: np.random.Generator) -> People:
    """Pairs of patients, pairs of controls, pairs with one of each, a few trios, and people on their own."""
    patterns = [[1, 1]] * 8 + [[0, 0]] * 8 + [[1, 0]] * 6 + [[1, 1, 0], [0, 0, 1]] + [[1], [0]] * 5
    family = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
    age = rng.uniform(20, 60, len(patterns))[family] + rng.normal(0, 2, len(family))
    return aged(rng, np.concatenate(patterns) == 1, age, family=family)


def skewed_and_unequal(rng: np.random.Generator, patients: int, controls: int) -> People:
    return aged(rng, groups(patients, controls), patients_sd=2, skew=0.7)


def cut_short(rng: np.random.Generator) -> People:
    """Two in five patients lack up to half of the image. The patients are older, so age matters to what is imputed."""
    people = older(rng)
    people.cut = people.patient * (rng.random(80) < 0.4) * rng.uniform(0, 0.5, 80)
    return people


def selected_by_age(rng: np.random.Generator) -> People:
    people = aged(rng, np.zeros(80, dtype=bool), rng.gamma(3, 8, 80), site=rng.integers(4, size=80), as_they_are=True)
    people.patient = _likelier_if_older(rng, people.covariates["age"])
    return people


def _likelier_if_older(rng: np.random.Generator, age: np.ndarray) -> np.ndarray:
    return stats.rankdata(stats.zscore(stats.rankdata(age)) + rng.normal(size=len(age))) > 0.6 * len(age)


BALANCED: dict[str, Callable[[np.random.Generator], People]] = {
    "30 and 30": balanced,
    "12 and 12": lambda rng: balanced(rng, 12),
    "Three even sites, four covariates": balanced_sites,
}
DESIGNS = BALANCED | {
    "Patients 60 ± 7 years, controls 20 to 80": older,
    "The same, among four covariates": lambda rng: with_bystanders(rng, older(rng)),
    "Skewed motion that acts by its logarithm": moving,
    "20 and 60, the 20 with 1.25 times the SD": lambda rng: unequal(rng, 20, 60, 1.25),
    "8 and 88, the 8 with 1.5 times the SD": lambda rng: unequal(rng, 8, 88, 1.5),
    "33 and 36, the 33 with twice the SD": lambda rng: unequal(rng, 33, 36, 2),
    "12 and 12, one group with twice the SD": lambda rng: unequal(rng, 12, 12, 2),
    "Scanners coded 1, 2, 3": coded,
    "Sites of 80% and 20%, one twice as noisy": lopsided,
    "Site by age, patients older at one site": interaction,
    "20 and 40, heavy tails and an outlier": heavy_tails,
    "15 and 60, skewed noise": skewed,
    "A noisy site of five": small_site,
    "Only patients return": returning,
    "Twins and siblings": families,
    "Real ages and sites, patients older": selected_by_age,
    "20 and 100, lognormal, the 20 with twice the SD": lambda rng: skewed_and_unequal(rng, 20, 100),
    "30 and 30, lognormal, one group with twice the SD": lambda rng: skewed_and_unequal(rng, 30, 30),
    "Older patients, 40% of whose scans are cut": cut_short,
    "100 and 20, lognormal, the 100 with twice the SD": lambda rng: skewed_and_unequal(rng, 100, 20),
}


@dataclass
class Pool:
    values: np.ndarray  # (person, feature), each feature with an SD of 1
    mask: np.ndarray
    age: np.ndarray
    site: np.ndarray


@cache
def pool(source: str) -> Pool:
    """Give a block of real grey-matter maps that reaches the brain's edge, or real cortical thicknesses on a grid."""
    import nibabel as nib
    import pandas as pd

    data = Path(os.environ["NEUROCOHORT_TEST_DATA"])
    if source == MAPS:
        table = pd.read_csv((folder := data / "schizophrenia-4site") / "participants.csv")
        inside = np.asarray(nib.load(folder / "mask_6mm.nii.gz").dataobj) > 0
        places = np.argwhere(inside)
        corner = [places[:, 0].min() + 1, *(np.median(places, axis=0).astype(int)[1:] - 3)]
        block = tuple(slice(start, start + size) for start, size in zip(corner, GRID, strict=True))
        mask = inside[block]
        values = np.array([np.asarray(nib.load(folder / path).dataobj)[block][mask] for path in table["path"]])
        age, site = table["age"], table["site"]
    else:
        folder = data / "abide-freesurfer"
        sides = [pd.read_table(folder / f"{s}h.aparc.a2009s_table_thickness.tsv", index_col=0) for s in "lr"]
        features = pd.concat([each.iloc[:, :72] for each in sides], axis=1, join="inner")
        table = pd.read_csv(folder / "Phenotypic_V1_0b_preprocessed1.csv", index_col="FILE_ID").loc[features.index]
        values, mask, age, site = features.to_numpy(), np.ones((6, 6, 4), bool), table["AGE_AT_SCAN"], table["SITE_ID"]
    return Pool(stats.zscore(values.astype(float)), mask, age.to_numpy(float), np.unique(site, return_inverse=True)[1])


def source_of(number: int) -> str:
    return (SIMULATED, MAPS, SIMULATED, TABLES)[number % 4]


def draw(design: Callable[[np.random.Generator], People], seed: int, source: str = SIMULATED) -> Cohort:
    rng = np.random.default_rng(seed)
    people, real = design(rng), None if source == SIMULATED else pool(source)
    mask, count = np.ones(GRID, bool) if real is None else real.mask, len(people.patient)

    def fields(number: int) -> np.ndarray:
        smooth = ndimage.gaussian_filter(rng.normal(size=(number, *mask.shape)), 0.8, axes=(1, 2, 3), mode="wrap")
        return smooth[:, mask] / smooth.std()

    person = np.repeat(np.arange(count), people.visits)
    site = np.zeros(count, int) if people.site is None else people.site
    if real is not None and people.as_they_are:
        largest = np.argsort(-np.bincount(real.site))[:5]
        rows = rng.choice(np.flatnonzero(np.isin(real.site, largest)), count, replace=False)
        site, people.covariates = np.unique(real.site[rows], return_inverse=True)[1], {"age": real.age[rows]}
        people.patient, values = _likelier_if_older(rng, real.age[rows]), real.values[rows]
        excess = 0 * values
    else:
        # Three independent parts: the person's own, their family's, and that of each visit.
        needed = 2 * count + len(person)
        if real is None:
            drawn = _SKEWED_POPULATION if people.skew else needed
            population = 0.9 * fields(drawn) + rng.normal(0, 0.25, (drawn, 3)) @ fields(3)
        else:
            population = real.values[rng.permutation(len(real.values))]
        if people.skew:
            population = stats.zscore(np.exp(people.skew * population.clip(-4, 4)))
        parts = population[np.arange(needed) % len(population)]
        values = people.distort(parts[:count])
        if people.family is not None:
            values = (values + parts[count + people.family]) / 2**0.5
        values = values * np.reshape(people.noise, (-1, 1))
        excess = ((people.patients_sd - 1) * people.patient[:, None] * values)[person]
        drivers = np.array([*people.drivers, *(0.7 * (site == code) for code in np.unique(site))])
        values = (values + drivers.T @ fields(len(drivers)))[person]
        if len(person) > count:
            values += 0.6 * parts[2 * count :]
    confounds = ({"site": site.astype(str)} if site.any() else {}) | people.covariates
    family = None if people.family is None else people.family[person]
    confounds = {name: each[person] for name, each in confounds.items()}
    height = (np.argwhere(mask)[:, 2] + 0.5) / mask.shape[2]
    is_missing = height > 1 - np.broadcast_to(people.cut, count)[person, None]
    who = people.patient[person], person, site[person], family
    return Cohort(values, excess, people.patients_sd, mask, *who, confounds, seed, is_missing)
