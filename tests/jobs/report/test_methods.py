"""The Methods against what ran. The text is replayed step by step, and has to give the stored scores."""

import re

import numpy as np
import pytest
import xarray as xr
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

import reference
from neurocohort import pipeline
from neurocohort.jobs.analyses.registry import outputs_of
from neurocohort.jobs.report.references import REFERENCES, Paragraph, cited_in
from neurocohort.pipeline.diffusion.options import DONE_IN_WORDS
from neurocohort.pipeline.simulate.examples import example_cohort


def cohort_of(data):
    labels = {
        "group": np.where(data.patient, "patient", "control"),
        "site": data.site.astype(str),
        "person": data.person.astype(str),
        "age": data.age,
    }
    variables = {name: ("subject", each) for name, each in labels.items()}
    table = ("subject", "thickness_feature"), data.measures[0]
    return xr.Dataset(variables | {"thickness": table}, {"subject": [f"s{n}" for n in range(len(data.age))]})


def methods_of(result):
    return outputs_of(result.attrs["kind"]).methods(result)


def steps_in(text):
    return re.split(r"[;:] \(\d\) ", re.search(r": \(1\) .*?\.(?= [A-Z])", text)[0])[1:]


def replay(steps, data, train, *, centre):
    """Do what each sentence says, by independent code."""
    x, y, seen = data.measures[0], data.patient, np.isin(data.site, data.site[train])
    columns = {"site": reference.site_columns(data.site, train), "age": data.age}
    for step in steps:
        if step.startswith("mean imputation"):
            x = np.where(np.isnan(x), np.nanmean(x[train], axis=0), x)
        elif predictors := re.match("imputation of missing values by linear regression on (.*)", step):
            imputed_from = np.column_stack([columns[name] for name in predictors[1].split(" and ")])
            x = reference.impute(x, imputed_from, train)
        elif "ComBat" in step:
            x = reference.combat(x, data.site, data.age[:, None][:, : "preserving age" in step], train)
            if "imputed values were then imputed again" in step:
                x = reference.impute(np.where(np.isnan(data.measures[0]), np.nan, x), imputed_from, train)
        elif removed := re.match("removal of (.*) by linear regression", step):
            design = np.column_stack([columns[name] for name in removed[1].split(" and ")])
            x = x - LinearRegression().fit(design[train], x[train]).predict(design)
            if centre:
                x[~seen] -= x[~seen].mean(axis=0)
        elif step.startswith("z-scoring"):
            x = (x - x[train].mean(axis=0)) / x[train].std(axis=0)
        elif count := re.search(r"\(PCA\), retaining (\d+) components", step):
            x = PCA(int(count[1]), svd_solver="full").fit(x[train]).transform(x)
        else:
            assert step.startswith("linear discriminant analysis (LDA) with equal priors"), step
            x = reference.lda(x[train], y[train]).decision_function(x)
    return x


@pytest.mark.parametrize(
    ("missing", "options"),
    [
        (True, {"harmonize": "combat", "standardize": "zscore", "adjust": ["site", "age"]}),
        (False, {"adjust": ["site", "age"], "splits": "leave-site-out"}),
        (False, {"adjust": []}),
    ],
)
def test_replaying_the_text_gives_the_held_out_scores(missing, options):
    data = reference.sample(missing=missing)
    options = {"components": 3, "splits": {"folds": 3, "repeats": 1}, "decision_threshold": "midpoint"} | options
    result = pipeline.classify(cohort_of(data), permutations=0, **options)
    text, test = methods_of(result), result["held_out"].values[0]
    steps, train, stored = steps_in(text), np.flatnonzero(~test), result["score"].values[0, test]

    def gives_the_scores(steps, centre):
        return np.allclose(replay(steps, data, train, centre=centre)[test], stored, rtol=1e-3, atol=1e-3)

    assert gives_the_scores(steps, is_centred := "centred on the mean of its own scans" in text)
    if missing:
        assert not gives_the_scores([steps[0], steps[2], steps[1], *steps[3:]], is_centred)
    if options["splits"] == "leave-site-out":
        assert not gives_the_scores(steps, False)
    assert ("imputation" in text) == missing and "No permutation test" in text


def test_repeat_visits_are_described_as_they_were_tested():
    cohort = cohort_of(reference.sample(visits=True))
    result = pipeline.classify(cohort, components=2, splits={"folds": 3, "repeats": 1}, permutations=19)
    text = methods_of(result)
    assert "42 scans (21 of patients and 21 of controls) from 34 participants" in text
    assert "kept on the same side of each split" in text and "to the test, the mean of their scans" in text
    assert "19 permutations of the group labels between participants, restricted to within sites" in text
    assert "to the test, their first scan" in methods_of(result.assign_attrs(tested_scans=34))
    assert "the mean of their scans" in methods_of(pipeline.regions(cohort, permutations=19))
    alone = pipeline.classify(cohort.drop_vars("site"), components=2, splits={"count": 2}, permutations=19)
    assert "within sites" not in methods_of(alone)


def test_regress_harmonises_before_it_adjusts_and_biomarkers_names_its_blocks():
    cohort = cohort_of(reference.sample())
    result = pipeline.regress(cohort, target="age", harmonize="combat", splits={"count": 2}, permutations=0)
    assert [step.split()[0] for step in steps_in(methods_of(result))] == [
        "harmonisation",
        "removal",
        "z-scoring",
        "ridge",
        "addition",
    ]
    keys = {"classifiers": "knn", "splits": {"train": 0.8, "count": 2}, "permutations": 3}
    text = methods_of(pipeline.biomarkers(example_cohort(), adjust=["site", "age"], **keys))
    assert "199 permutations within blocks matched on site and age" in text
    assert "restricted to within sites and blocks matched on age" in text and "Parzen" not in text


def test_every_work_that_is_cited_has_an_entry_and_every_entry_is_cited(request):
    root = request.config.rootpath
    files = [*root.glob("jobs/**/*methods.py"), root / "jobs/prediction/report.py"]
    text = re.sub(r'"\n\s*f?"', "", " ".join([*(file.read_text() for file in files), *DONE_IN_WORDS.values()]))
    cited = set(re.findall(r"[A-Z]\w+(?: et al\.| and [A-Z]\w+)? (?:19|20)\d\d\b", text))
    assert cited == {each.citation for each in REFERENCES}


def test_bibtex_has_each_field_and_a_key_of_its_own():
    (entry,) = cited_in([Paragraph("", "N4 (Tustison et al. 2010)")])
    assert entry.bibtex == (
        "@article{tustison2010,\n  author = {Tustison, N. J. and Avants, B. B. and Cook, P. A. and others},\n"
        "  title = {{N4ITK: improved N3 bias correction}},\n  journal = {IEEE Trans Med Imaging},\n"
        "  year = {2010},\n  volume = {29},\n  pages = {1310--1320},\n}\n"
    )
    assert len({each.bibtex.splitlines()[0] for each in REFERENCES}) == len(REFERENCES)
