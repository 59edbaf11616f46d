"""The power to find an FA deficit that was planted in raw scans of real anatomy, for each choice of preprocessing.

`tuning` or `held_out` after the command runs that set of heads alone.
"""

import os
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import stats

from benchmarks.heads import (
    DEFAULTS,
    HEADS,
    RADIUS_MM,
    RELEASE,
    Head,
    Settings,
    enigma,
    fa_of,
    head_of,
    in_template,
    person_of,
    scan_of,
)
from benchmarks.measuring import one_thread, print_table, run_parts
from neurocohort import pipeline
from neurocohort.jobs.config.inputs import Space
from neurocohort.pipeline.analyses.options.regions import ON_A_SKELETON
from neurocohort.pipeline.spatial.skeleton import SKELETON_ABOVE, ridge_of, skeleton_on
from neurocohort.pipeline.spatial.volume import Volume, crop, smooth_within, world_points

# Each size has two sites, in MNI mm: one in the front of the brain and one further back.
SIZES = np.repeat([0.1, 0.2, 0.3], 2)
SITES = np.array([[-24, 30, 10], [26, -22, 34], [24, 30, 10], [-30, -56, 18], [-26, -14, 32], [30, -56, 18]])
CHOICES = {
    "Release 0.1": RELEASE,
    "Defaults": DEFAULTS,
    "with `registration: greedy`": Settings({}, {"registration": "greedy"}),
    "with `denoise: true`": Settings({"denoise": True}, {}),
    "with `unring: true`": Settings({"unring": True}, {}),
}
# How many of those each set of heads is run with.
CHOSEN = {"tuning": 5, "held out": 2}
PEOPLE_A_HEAD = {"tuning": 2, "held out": 4}
EVERYWHERE = 0.03
STUDIES, PERMUTATIONS = 40, 99
# Every other voxel is analysed, which makes the tests eight times as quick.
_SOME = np.s_[::2, ::2, ::2]


def maps_of(head: Head, seed: int, template: Volume, choices: int) -> np.ndarray:
    """Give one person's FA as (choice, without and with the deficits, x, y, z), NaN where it was not scanned."""
    person, rng, maps = person_of(head, seed), np.random.default_rng([seed, 2]), []
    trouble = {"motion": rng.uniform(0.1, 1.5), "dropout": rng.choice([0, 0, 0.01, 0.03])}
    for deficits in (0 * SIZES, SIZES):
        scan, fitted = scan_of(person, deficits, **trouble), {}
        for dwi, space in list(CHOICES.values())[:choices]:
            if (key := str(dwi)) not in fitted:
                fitted[key] = fa_of(*scan, **dwi)
            maps.append(in_template(template, fitted[key], Space(**space)))
    return np.reshape(maps, (2, choices, *maps[0].shape)).swapaxes(0, 1)


def _near(shape: tuple[int, ...], affine: np.ndarray) -> dict[float, np.ndarray]:
    """Give each voxel's distance from the nearest site of each size."""
    distance = np.linalg.norm(world_points(shape, affine)[..., None, :] - SITES, axis=-1)
    return {size: distance[..., size == SIZES].min(axis=-1) for size in np.unique(SIZES)}


def effect_size(maps: np.ndarray, head: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> list[str]:
    """Of the 20% deficit, in the voxels well within it. The SD is that between the people of one head."""
    without, planted = maps[:, :, mask & (_near(mask.shape, affine)[0.2] < RADIUS_MM - 2)].swapaxes(0, 1)
    effect = (without - planted).mean()
    spread = np.sqrt(np.mean([without[head == each].var(axis=0, ddof=1) for each in np.unique(head)]))
    return [f"{effect / without.mean():.1%}", f"{spread:.4f}", f"{effect / spread:.2f}"]


def gain_in_d(maps: np.ndarray, head: np.ndarray, white: np.ndarray, affine: np.ndarray) -> list[str]:
    """Compare each choice with the defaults within each head. Two spheres are too few voxels for an SD."""
    within, logs = np.min(list(_near(white.shape, affine).values()), axis=0) < RADIUS_MM - 2, []
    for each in np.unique(head):
        own = maps[head == each]
        scanned = white & np.isfinite(own).all(axis=(0, 1, 2))
        without, planted = np.moveaxis(own[..., scanned], 2, 0)
        effect = (without - planted)[..., within[scanned]].mean(axis=(0, 2))
        d = effect / np.sqrt(without.var(axis=0, ddof=1).mean(axis=1))
        logs.append(np.log(d / d[list(CHOICES).index("Defaults")]))
    ratios, errors = np.exp(np.mean(logs, axis=0)), stats.sem(logs)
    return [
        f"{ratio - 1:+.1%} ± {ratio * error:.1%}" if error else "" for ratio, error in zip(ratios, errors, strict=True)
    ]


def _split(seed: int, maps: np.ndarray, head: np.ndarray, mask: np.ndarray, affine: np.ndarray) -> xr.Dataset:
    """Split each head's people at random into controls and patients, who get the last of their maps."""
    rng = np.random.default_rng(seed)
    patient = np.concatenate([rng.permutation(count) % 2 for count in np.bincount(head)])
    variables = {
        "fa": (("subject", "x", "y", "z"), maps[np.arange(len(maps)), -patient]),
        "mask": (("x", "y", "z"), mask),
        "group": ("subject", np.where(patient, "patient", "control")),
        "site": ("subject", head.astype(str)),
    }
    return xr.Dataset(variables, {"subject": np.arange(len(maps)).astype(str)}, {"affine": affine.tolist()})


def found_everywhere(
    seed: int, maps: np.ndarray, head: np.ndarray, mask: np.ndarray, affine: np.ndarray, **tfce: float
) -> bool:
    """Lower the patients' whole maps."""
    cohort = _split(seed, maps[:, :1], head, mask, affine)
    cohort["fa"] *= 1 - EVERYWHERE * (cohort["group"] == "patient")
    return bool(pipeline.voxelwise(cohort, permutations=PERMUTATIONS, seed=seed, **tfce)["p_tfce"].min() <= 0.05)


def found_in_study(
    seed: int, maps: np.ndarray, head: np.ndarray, mask: np.ndarray, affine: np.ndarray, **tfce: float
) -> list[bool]:
    """Test without a deficit and with each."""
    near, test = _near(mask.shape, affine), {"permutations": PERMUTATIONS, "seed": seed}

    def cohort(with_effect: bool, voxels: np.ndarray) -> xr.Dataset:
        return _split(seed, maps[:, : 1 + with_effect], head, voxels, affine)

    null, planted = (
        mask & (pipeline.voxelwise(cohort(each, mask), **test, **tfce)["p_tfce"].values[0] <= 0.05)
        for each in (False, True)
    )
    found = [null.any(), *(planted[distance < RADIUS_MM].any() for distance in near.values())]
    # A classifier sees one size at a time.
    alone = [mask & np.all([near[other] > 2 * RADIUS_MM for other in near if other != size], axis=0) for size in near]
    for each in (cohort(False, mask), *(cohort(True, voxels) for voxels in alone)):
        found.append(pipeline.classify(each, splits={"folds": 4, "repeats": 2}, **test)["p_value"].item() <= 0.05)
    return found


def on_the_skeleton(maps: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Project (person, without and with the deficits, x, y, z) onto the skeleton of their mean, and give that too."""
    mean = Volume(np.nansum(maps, axis=(0, 1)) / np.isfinite(maps).sum(axis=(0, 1)).clip(1), affine)
    skeleton = skeleton_on(mask := ridge_of(mean, SKELETON_ABOVE), mean)
    each = [skeleton.project(fa, skeleton.sources(Volume(fa, affine))) for fa in maps.reshape(-1, *mask.shape)]
    return np.reshape(each, maps.shape), mask


def _skeleton_rows(
    pool: ProcessPoolExecutor, maps: np.ndarray, head: np.ndarray, template: Volume
) -> Iterator[list[str]]:
    """Shifts by whole voxels stand for a poor registration, and blur nothing."""
    template, box = crop(template, template.data > 0.2, margin=6)
    shifts, affine = np.random.default_rng(0).integers(-1, 2, (len(maps), 3)), template.affine
    shifted = np.array([np.roll(own, shift, axis=(1, 2, 3)) for own, shift in zip(maps, shifts, strict=True)])
    for state, whole in (("As registered", maps[..., *box]), ("Shifted", shifted[..., *box])):
        smooth = [
            smooth_within(Volume(fa, affine), np.isfinite(fa), 6).data for fa in whole.reshape(-1, *template.shape)
        ]
        for name, (own, voxels), tfce in (
            ("all white matter", (whole, template.data > 0.2), {}),
            ("`smooth: 6`", (np.reshape(smooth, whole.shape), template.data > 0.2), {}),
            ("`skeleton: true`", projected := on_the_skeleton(whole, affine), ON_A_SKELETON),
            ("the same with `tfce_extent: 1`", projected, ON_A_SKELETON | {"tfce_extent": 1}),
        ):
            cohort = {"maps": own, "head": head, "mask": voxels & np.isfinite(whole).all(axis=(0, 1)), "affine": affine}
            found = list(pool.map(partial(found_in_study, **cohort, **tfce), range(STUDIES), chunksize=10))
            wide = list(pool.map(partial(found_everywhere, **cohort, **tfce), range(STUDIES), chunksize=10))
            rates = [*np.mean(found, axis=0), np.mean(wide)]
            yield [f"{state}, {name}", *effect_size(**cohort), *(f"{each:.0%}" for each in rates)]


def _start() -> None:
    one_thread()
    warnings.simplefilter("ignore")


def _table(heads: str, *, with_tests: bool) -> None:
    template, first = enigma(), list(HEADS).index(heads) * 1000
    head, rows = np.repeat(np.arange(len(HEADS[heads])), PEOPLE_A_HEAD[heads]), []
    with ProcessPoolExecutor(os.cpu_count(), initializer=_start) as pool:
        real = list(
            pool.map(partial(head_of, template=template, sites=SITES), [each[0] for each in HEADS[heads].values()])
        )
        people = pool.map(
            partial(maps_of, template=template, choices=CHOSEN[heads]),
            [real[n] for n in head],
            range(first, first + len(head)),
        )
        maps = (whole := np.array(list(people)))[..., *_SOME]
        white, affine = template.data[_SOME] > 0.2, template.affine * [2, 2, 2, 1]
        mask, gains = white & np.isfinite(maps).all(axis=(0, 1, 2)), gain_in_d(maps, head, white, affine)
        for name, own, gain in zip(CHOICES, maps.swapaxes(0, 1), gains, strict=False):
            cohort = {"maps": own, "head": head, "mask": mask, "affine": affine}
            rows.append([name, *effect_size(**cohort)])
            if with_tests:
                found = list(pool.map(partial(found_in_study, **cohort), range(STUDIES), chunksize=10))
                rows[-1] += [f"{each:.0%}" for each in np.mean(found, axis=0)]
            else:
                rows[-1].append(gain)
        sizes, seen = [f"{size:.0%}" for size in np.unique(SIZES)], ["Deficit seen", "SD", "d"]
        tests = (
            ["`voxelwise`: none", *sizes, "`classify`: none", *sizes] if with_tests else ["Gain in d over the defaults"]
        )
        print_table([f"Heads: {heads}", *seen, *tests], rows)
        if with_tests:
            defaults = whole[:, list(CHOICES).index("Defaults")]
            header = ["Every voxel", *seen, *tests, f"`voxelwise`: {EVERYWHERE:.0%} everywhere"]
            print_table(header, _skeleton_rows(pool, defaults, head, template))


def tuning(_: Path) -> None:
    _table("tuning", with_tests=False)


def held_out(_: Path) -> None:
    _table("held out", with_tests=True)


if __name__ == "__main__":
    run_parts(tuning, held_out)
