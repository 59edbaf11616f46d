import re

import numpy as np
import pytest
import xarray as xr
import yaml
from playwright.sync_api import expect

from browser import opened
from neurocohort.jobs import run
from neurocohort.jobs.report.cohort import cohort_table
from neurocohort.jobs.report.differences import corrected_tests, lost_by_correction
from neurocohort.jobs.report.page import render_page
from neurocohort.jobs.report.parts import Section
from neurocohort.jobs.report.quality import quality_chapter
from neurocohort.storage.stores.output import Output
from studies import QUICK, SHAPE, map_study, save

MARKUP = "<img src=x onerror=alert(1)>`<b>"


@pytest.fixture(scope="module")
def study(tmp_path_factory, client):
    study = map_study(tmp_path_factory.mktemp("report"), 25)
    save(study.map("sub-05"), study.values[5] * np.random.default_rng(0).uniform(0, 3, SHAPE))
    study.settings["exclude"] = ["sub-24"]
    study.table["file"] = study.table["participant_id"]
    study.table.loc[0, "participant_id"] = MARKUP
    study.table["scanner"] = [MARKUP if (row % 2) != (row > 19) else "</script>" for row in range(25)]
    study.settings |= {"site": "scanner", "title": MARKUP, "space": {"smooth": 2.5}}
    study.settings["inputs"]["gm"] |= {"path": "maps/{file}.nii.gz", "check_units": False}
    study.table["age"] = [100, *range(20, 44)]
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
        assert "site is confounded with the diagnosis" in page.locator(".warnings").text_content()
        assert "main" in page.locator(".warnings code").all_text_contents()
        page.click("#unfold")
        assert "<img src=x" in page.locator("#cohort").inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        page.click("nav a[href='#analysis-where']")
        assert page.locator("nav").bounding_box()["y"] == 0 < page.locator("#analysis-where").bounding_box()["y"] < 60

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


@pytest.mark.programs
def test_it_opens_on_one_screen_and_the_contents_lead_to_each_folded_section(study):
    with opened(study.out / "report.html") as page:
        titles = ["Cohort", "Quality control", "main", "where", "Across analyses", "Methods", "References"]
        assert page.locator("h2").all_inner_texts() == page.locator("nav a").all_inner_texts()[2:] == titles
        assert not page.locator(".section[open]").count() and not page.locator("figure:visible").count()
        warnings = page.locator(".warnings").bounding_box()
        assert page.locator(".answer:visible").count() == 2 and warnings["y"] + warnings["height"] < 600
        for title in titles:
            page.get_by_role("navigation").get_by_text(title).click()
            expect(page.locator("nav [aria-current]")).to_have_text(title)
            expect(page.locator(".section[open] h2").last).to_have_text(title)
            for each in (page.locator(".section[open] h2").last, page.locator("nav a").first):
                expect(each).to_be_in_viewport()
        page.get_by_text("Collapse all").click()
        page.evaluate("location.hash = 'analysis-main'")
        expect(page.locator(".section[open] h2")).to_have_text(["main"])

        image = page.locator("#analysis-main img").first
        before = image.bounding_box()["width"]
        page.set_viewport_size({"width": 600, "height": 900})
        image.click()
        assert image.bounding_box()["width"] > before and page.evaluate("document.documentElement.scrollWidth") <= 600

        # Printing unfolds everything, and folds it again.
        assert page.pdf().count(b"/Subtype /Image") >= page.locator(".section > figure img").count() > 5
        expect(page.locator(".section[open] h2")).to_have_text(["main"])


@pytest.mark.programs
def test_ticked_subjects_are_copied_as_the_study_files_key(study):
    with opened(study.out / "report.html") as page:
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        page.click("#unfold")
        page.get_by_text("The next").click()
        boxes = page.locator(".sheet .exclude")
        ids = boxes.evaluate_all("boxes => boxes.map(box => box.value)")
        assert ids[0] == "sub-05" and boxes.first.is_checked()
        assert page.locator("#exclusion").input_value() == 'exclude: ["sub-24", "sub-05"]'
        boxes.nth(ids.index(MARKUP)).check()
        page.locator("table .exclude").first.uncheck()
        assert not boxes.first.is_checked()
        page.click("[data-copies=exclusion]")
        expect(page.locator("[data-copies=exclusion]")).to_have_text("Copied")
        assert yaml.safe_load(page.evaluate("navigator.clipboard.readText()")) == {"exclude": ["sub-24", MARKUP]}


def test_the_quality_of_5000_subjects_stays_short_and_all_who_are_flagged_can_be_copied(study):
    quality = xr.open_zarr(study.out / "quality.zarr", chunks=None).isel(subject=np.arange(5000) % 24)
    ids, sites = [f"s{n}" for n in range(5000)], [f"site {n % 20}" for n in range(5000)]
    quality = quality.assign_coords(subject=ids).assign(
        site=("subject", sites), flagged=("subject", np.arange(5000) < 300)
    )
    chapter = quality_chapter(quality, Output(study.out), [])
    worst, exclusion, *_, by_site = chapter.parts
    assert len(worst.rows) == 48 and len(by_site.rows) < 48 and yaml.safe_load(exclusion.line)["exclude"] == ids[:300]
    assert len(render_page(title="", warnings=[], sections=[], methods=[], before=[chapter])) < 1_000_000


def test_the_methods_are_those_that_were_run_and_figures_are_files(study, cli):
    (study.out / "figures/mine.png").write_text("mine")
    study.settings["analyses"]["where"]["permutations"] = 5
    cli("report", study.file, "--figures", "pdf")
    page = (study.out / "report.html").read_text()
    methods, references = page.partition("<h2>Methods</h2>")[2].split("<h2>References</h2>")
    assert "Of 25 entries in the participants table, 1 had been excluded" in methods
    assert "diagnosis was SCHZ in patients and CONTROL in controls" in methods
    assert "77 sign flips" in (study.out / "report_methods.txt").read_text()
    assert "@article{smith2009," in (study.out / "report_references.bib").read_text()
    assert all(text in methods for text in ("2.5 mm FWHM", "4 components", "99 permutations", "77 sign flips"))
    assert "Smith SM" in references and "Rathi" not in references
    figures = study.out / "figures"
    assert len(list(figures.glob("*.pdf"))) == len(list(figures.glob("*_*.png"))) == page.count('<img src="data:') - 24
    assert (figures / "where_01.pdf").read_bytes().startswith(b"%PDF")
    cli("report", study.file)
    assert not list(figures.glob("*.pdf")) and (figures / "mine.png").exists()


def test_a_result_that_holms_correction_undoes_is_a_warning():
    sections = [Section(name, [""], [], tests={"test": p}) for name, p in (("a", 0.001), ("b", 0.04), ("c", 0.5))]
    assert lost_by_correction(corrected_tests(sections)) == [
        "b: its p of 0.04 (test) is 0.08 after Holm's correction for 3 tests."
    ]


def test_the_cohort_table_counts_each_person_once():
    person = np.array([0, 0, *range(12)])
    labels = {
        "person": person,
        "age": np.array([20.0, 40, 30, 40, 50, 30, 40, 50, 20, 30, 40, 20, 30, 40]),
        "sex": 1.0 + np.isin(person, [1, 4, 6, 7, 9, 10]),
        "group": np.where(person < 6, "patient", "control"),
    }
    settings = {"person": "who", "covariates": ["age", "sex"]}
    cohort = xr.Dataset({name: ("subject", each) for name, each in labels.items()}, attrs={"settings": settings})
    rows = {row[0]: row[1:] for row in cohort_table(cohort).rows}
    assert rows["Scans"][:3] == ["8", "6", "14"] and rows["Persons"][:3] == ["6", "6", "12"]
    assert rows["age"] == ["40 (8.94)", "30 (8.94)", "35 (10)", "1.12", "0.082", "Welch's t"]
    assert rows["sex"][-1] == "Fisher's exact" and rows["sex 1"][:2] == ["4 (67%)", "2 (33%)"]
    assert cohort_table(cohort.drop_vars("group")).header == ["", "All"]
