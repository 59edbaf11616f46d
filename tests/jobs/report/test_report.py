import re

import numpy as np
import pytest
import xarray as xr

from browser import opened
from neurocohort.jobs import run
from neurocohort.jobs.report.cohort import cohort_table
from studies import QUICK, map_study

MARKUP = "<img src=x onerror=alert(1)>`<b>"


@pytest.fixture(scope="module")
def study(tmp_path_factory, client):
    study = map_study(tmp_path_factory.mktemp("report"), 24)
    study.table["file"] = study.table["participant_id"]
    study.table.loc[0, "participant_id"] = MARKUP
    study.table["scanner"] = [MARKUP if (row % 2) != (row > 19) else "</script>" for row in range(24)]
    study.settings |= {"site": "scanner", "title": MARKUP, "space": {"smooth": 2.5}}
    study.settings["inputs"]["gm"]["path"] = "maps/{file}.nii.gz"
    study.table["age"] = [500, *range(20, 43)]
    study.settings["covariates"] = ["age"]
    study.settings["analyses"] = {
        "main": QUICK | {"permutations": 99},
        "where": {"kind": "voxelwise", "permutations": 77},
    }
    run(study.file, client)
    return study


@pytest.mark.programs
def test_it_works_offline_at_a_phones_width_and_markup_stays_text(study):
    with opened(study.out / "report.html", 375) as page:
        assert page.locator("h1").inner_text() == MARKUP and not page.locator("b, img[src=x]").count()
        assert "<img src=x" in page.locator("details").inner_text()
        assert "site is confounded with the diagnosis" in page.locator(".warnings").inner_text()
        assert "main" in page.locator(".warnings code").all_inner_texts()
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert page.locator("h2").all_inner_texts() == [
            "Across the analyses",
            "Cohort",
            "Quality",
            "main",
            "where",
            "Methods",
            "References",
        ]

        maps = page.locator(".scroller").last
        maps.locator("output:not(:empty)").wait_for()
        x, y, z = map(int, re.search(r"at \((.*)\) mm", maps.locator("output").inner_text())[1].split(", "))
        assert 0 <= x <= 6 and -6 <= y <= 0 and -6 <= z <= -2 and "About -" in maps.locator("output").inner_text()
        canvas, seen = maps.locator("canvas").last, set()
        for act in (
            canvas.focus,
            lambda: maps.locator(".plane").last.fill("4"),
            lambda: canvas.click(position={"x": 5, "y": 5}),
            lambda: canvas.dispatch_event("wheel", {"deltaY": 100}),
            lambda: maps.locator(".cut").fill("0"),
        ):
            act()
            seen.add(canvas.evaluate("canvas => canvas.toDataURL()"))
        assert len(seen) == 5


def test_the_methods_are_those_that_were_run_and_figures_are_files(study, cli):
    (study.out / "figures/mine.png").write_text("mine")
    study.settings["analyses"]["where"]["permutations"] = 5
    cli("report", study.file, "--figures", "pdf")
    page = (study.out / "report.html").read_text()
    methods, references = page.partition("<h2>Methods</h2>")[2].split("<h2>References</h2>")
    assert all(text in methods for text in ("2.5 mm FWHM", "4 components", "99 permutations", "77 sign flips"))
    assert "Smith SM" in references and "Rathi" not in references
    figures = study.out / "figures"
    assert len(list(figures.glob("*.pdf"))) == len(list(figures.glob("*_*.png"))) == page.count('<img src="data:') - 24
    assert (figures / "where_01.pdf").read_bytes().startswith(b"%PDF")
    cli("report", study.file)
    assert not list(figures.glob("*.pdf")) and (figures / "mine.png").exists()


def test_the_cohort_table_counts_each_person_once():
    person, age = np.array([0, 0, 0, 1, 2, 3, 4, 5]), np.array([20.0, 30, 40, 40, 50, 20, 30, 40])
    labels = {
        "person": person,
        "age": age,
        "sex": 1.0 + person % 2,
        "group": np.where(person < 3, "patient", "control"),
    }
    settings = {"person": "who", "covariates": ["age", "sex"]}
    cohort = xr.Dataset({name: ("subject", each) for name, each in labels.items()}, attrs={"settings": settings})
    rows = {row[0]: row[1:] for row in cohort_table(cohort).rows}
    assert rows["Scans"][:3] == ["5", "3", "8"] and rows["Persons"][:3] == ["3", "3", "6"]
    assert rows["age"] == ["40 (10)", "30 (10)", "35 (10.5)", "1.00", "0.29", "Welch's t"]
    assert rows["sex"][-1] == "Fisher's exact" and rows["sex 1"][:2] == ["2 (67%)", "1 (33%)"]
    assert cohort_table(cohort.drop_vars("group")).header == ["", "All"]
