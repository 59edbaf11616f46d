"""How often each kind of analysis finds a difference on ordinary designs: without one, and with a planted one.

Names after the command choose among the kinds. The release is taken from git, and runs on the same cohorts.
"""

import json
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest

from benchmarks import coverage, designs
from benchmarks.cohorts import LEVEL
from benchmarks.measuring import data_folder, one_thread, print_table, release

LIMIT = 0.075
LAST_RELEASE = "eb1c5a6"
_RELEASED_POWER = """
import json, sys
from benchmarks import calibration as c
with c.ProcessPoolExecutor(initializer=c.one_thread) as pool:
    def power(name, design):
        kind = c.KINDS[name]
        return c.passed(pool, kind.module, name, design, kind.effect, count=kind.compared).tolist()
    print(json.dumps({name: {each: power(name, each) for each in c.designs.BALANCED} for name in sys.argv[1:]}))
"""


class Kind(NamedTuple):
    columns: list[str]
    effect: float  # in SDs
    null: int = 200  # cohorts
    planted: int = 40
    compared: int = 1000  # with the release, on each balanced design: the difference has an error of about 1 point
    module: str = "kinds"


def of_an_outcome(columns: list[str], effect: float, null: int = 200) -> Kind:
    return Kind(columns, effect, null, 20, 20, "outcomes")


_IN_REGIONS = "Regions: `p_fwe`", "Regions: `p_fdr`"
KINDS = {
    "classify": Kind(["`classify`, `prune`"], 0.6),
    "ridge": Kind(["Ridge"], 0.6),
    "voxelwise": Kind(["`p_fwe`", "`p_tfce`", "`p_fdr`"], 0.7),
    "regions": Kind(["`p_fwe`", "`p_fdr`"], 0.7, 400, 40, 200),
    "shape": Kind(["Goodall's F", "`p_fwe`", "Accuracy"], 0.7),
    "asymmetry": Kind(["Extent", "Angle"], 1.0, 200, 20, 100),
    "shave": Kind(["`shave`"], 0.7, 40, 12, 40),
    "biomarkers": Kind(["`biomarkers`"], 2.0, 40, 12, 60),
    "regress": of_an_outcome(["Ridge", "Principal components"], 0.7),
    "deviation": of_an_outcome(["Deviation"], 0.7),
    "slope": of_an_outcome(["`p_fwe`", "`p_tfce`", "`p_fdr`", *_IN_REGIONS], 0.7),
    "interaction": of_an_outcome(["`p_fwe`", "`p_tfce`", "`p_fdr`", *_IN_REGIONS], 0.8),
    "categories": of_an_outcome(["`p_fwe`", "`p_tfce`", "`p_fdr`", *_IN_REGIONS], 0.9),
    "pairs": of_an_outcome(["`p_fwe`", "`p_tfce`", "`p_fdr`", *_IN_REGIONS], 0.9, 100),
}
TABLES = {
    "Classifiers": ["classify", "ridge", "shave", "biomarkers"],
    "`voxelwise`": ["voxelwise"],
    "`regions`": ["regions"],
    "`shape`, `asymmetry`": ["shape", "asymmetry"],
    "`regress`": ["regress", "deviation"],
    "`effect`: a number": ["slope"],
    "`effect`: an interaction": ["interaction"],
    "`effect`: F of three categories": ["categories"],
    "`effect`: their pairs": ["pairs"],
}


def p_values(module: str, kind: str, design: str, effect: float, number: int) -> list[float]:
    seed = 1000 * list(designs.DESIGNS).index(design) + number
    cohort = designs.draw(designs.DESIGNS[design], seed, designs.source_of(number))
    return getattr(import_module(f"benchmarks.{module}"), kind)(cohort, cohort.values(effect))


def passed(pool: ProcessPoolExecutor, *cell: object, count: int) -> np.ndarray:
    """Give (column, cohort)."""
    return np.array(list(pool.map(partial(p_values, *cell), range(count), chunksize=2))).T <= LEVEL


def released_power(kinds: list[str]) -> dict[str, dict[str, list]]:
    """Run the last release's own copy of this benchmark on the balanced designs, whose cohorts are the same."""
    with release(LAST_RELEASE) as environment:
        command = [sys.executable, "-c", _RELEASED_POWER, *kinds]
        folder = f"{environment['PYTHONPATH']}/neurocohort"
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def cell(null: np.ndarray, planted: np.ndarray) -> str:
    """Bold where the rate is above the limit beyond its sampling error."""
    test = binomtest(int(null.sum()), len(null))
    low, high = 100 * np.array(test.proportion_ci())
    rate = f"{100 * null.mean():.1f}" + (f" ({low:.0f}–{high:.0f})" if len(null) < 100 else "")
    return f"{f'**{rate}**' if low > 100 * LIMIT else rate} / {100 * planted.mean():.0f}"


def main(pool: ProcessPoolExecutor, kinds: list[str]) -> None:
    power: dict[tuple[str, str], np.ndarray] = {}
    rates: dict[str, list[np.ndarray]] = {name: [] for name in kinds}

    def cells(name: str, design: str) -> list[str]:
        kind = KINDS[name]
        null = passed(pool, kind.module, name, design, 0, count=kind.null)
        count = kind.compared if design in designs.BALANCED else kind.planted
        power[name, design] = passed(pool, kind.module, name, design, kind.effect, count=count)
        rates[name].append(null.mean(axis=1))
        return list(map(cell, null, power[name, design]))

    for title, names in TABLES.items():
        if names := [name for name in names if name in kinds]:

            def rows(names: list[str] = names) -> object:
                yield from ([each, *(text for name in names for text in cells(name, each))] for each in designs.DESIGNS)
                yield ["All designs", *(f"{100 * rate:.1f}" for name in names for rate in np.mean(rates[name], axis=0))]

            print_table([title, *(column for name in names for column in KINDS[name].columns)], rows())

    if "regions" in kinds:
        coverage.print_tables(pool)
    if not (released := [name for name in kinds if KINDS[name].module == "kinds"]):
        return
    before = released_power(released)

    def change(name: str, design: str, column: int) -> str:
        now, then = power[name, design][column], np.array(before[name][design][column])
        return f"{100 * then.mean():.0f} to {100 * now.mean():.0f}"

    print_table(
        ["Power, %: release to now", *designs.BALANCED],
        (
            [text if name in text else f"`{name}`: {text}", *(change(name, each, column) for each in designs.BALANCED)]
            for name in before
            for column, text in enumerate(KINDS[name].columns)
        ),
    )


if __name__ == "__main__":
    data_folder()
    with ProcessPoolExecutor(initializer=one_thread) as processes:
        main(processes, sys.argv[1:] or list(KINDS))
