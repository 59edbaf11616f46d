"""Sentences of the Methods that several kinds of analysis share. They draw on a stored result alone."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import xarray as xr

from neurocohort.jobs.report.effects import words_for
from neurocohort.jobs.report.wording import centred_sites, counted, joined, measure_name, subgroup
from neurocohort.pipeline.analyses.options.base import GROUP

_STANDARDISATIONS = {
    "zscore": "z-scoring of each feature",
    "pooled": "scaling of each feature by its pooled within-group SD",
}


def paragraph(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def measures_of(result: xr.Dataset) -> str:
    return joined([measure_name(name) for name in result.attrs["settings"]["measures"]])


def participants(result: xr.Dataset) -> str:
    scans, settings = result.sizes["subject"], result.attrs["settings"]
    counts = Counter(result["group"].values.tolist() if "group" in result else [])
    nouns = {"patient": "patient", "control": "control", "neither": "other participant"}
    own, persons = settings.get("group") or {}, result.attrs.get("persons", scans)
    sides = [
        (counted(counts[side], noun) if persons == scans else f"{counts[side]:,} of {noun}s")
        + (f" ({' or '.join(own[side])})" if side in own else "")
        for side, noun in nouns.items()
        if counts[side]
    ]
    text = joined(sides) if sides else counted(scans, "participant")
    if persons < scans:
        text = f"{scans:,} scans{f' ({text})' if sides else ''} from {persons:,} participants"
    where = f", in whom {subgroup(settings['where'])}" if settings["where"] else ""
    return f"This analysis included {text}{where}."


def covariates(result: xr.Dataset) -> str:
    splines, sloped = result.attrs.get("spline_degrees_of_freedom") or {}, result.attrs.get("slopes_by_site") or ()
    groups = result.attrs.get("adjusted_groups", 0)

    def described(name: str) -> str:
        if name in splines:
            by_site = "; a slope for each site" if name in sloped else ""
            return f"{name} (natural cubic spline, {splines[name]} df{by_site})"
        return f"{name} ({groups} diagnoses)" if name == GROUP and groups > 2 else name

    return joined([described(name) for name in result.attrs["adjusted_for"]])


def _has_sites(result: xr.Dataset) -> bool:
    """Release 0.1 did not record their number."""
    return bool(result.attrs.get("sites", 2) > 1)


def _units(result: xr.Dataset) -> str:
    return "families" if result.attrs.get("families") else "participants"


def _splits(splits: Any) -> str:
    if isinstance(splits, str):
        return "leave-one-site-out cross-validation"
    if "folds" in splits:
        repeats = f", repeated {splits['repeats']:,} times" if splits["repeats"] > 1 else ""
        return f"{splits['folds']}-fold cross-validation{repeats}"
    train = splits["train"] if isinstance(splits["train"], list) else [splits["train"]]
    sizes = f"{'each of ' if train[1:] else ''}{joined([f'{each:.0%}' for each in train])}"
    return f"{counted(splits['count'], 'random split')} with {sizes} of the sample used for training"


def adjustment_steps(result: xr.Dataset) -> Iterator[str]:
    """What a training set fits before its model, in that order."""
    settings = result.attrs["settings"]
    blind = f"without {settings['target']}" if settings.get("target") else "without the diagnosis"
    predictors = result.attrs.get("imputed") and result.attrs.get("imputed_from")
    if predictors:
        yield f"imputation of missing values by linear regression on {joined(predictors)}"
    elif result.attrs.get("imputed"):
        yield "mean imputation of missing values"
    if settings.get("harmonize") == "combat":
        kept = [name for name in result.attrs["adjusted_for"] if name != "site"]
        yield (
            f"harmonisation of the sites with parametric ComBat (Johnson et al. 2007), fitted {blind}"
            + (f" and preserving {joined(kept)}" if kept else "")
            + (" (imputed values were then imputed again)" if predictors else "")
        )
    if result.attrs["adjusted_for"]:
        yield f"removal of {covariates(result)} by linear regression, fitted {blind}"
    if step := _STANDARDISATIONS.get(settings.get("standardize", "")):
        yield step


def principal_components(components: Any) -> str:
    if isinstance(components, dict):
        kept = f"the components in which the groups differed at p ≤ {components['t_test']:g} (t-test)"
    elif components == "auto":
        kept = "a number of components (at most 100) chosen by nested 5-fold cross-validation"
    else:
        kept = counted(components, "component")
    return f"principal component analysis (PCA), retaining {kept}"


def cross_validation(result: xr.Dataset, *model: str) -> str:
    """Say how the held-out estimates came about. ``model`` are the steps that follow the adjustment."""
    settings, steps = result.attrs["settings"], [*adjustment_steps(result), *model]
    text = f"Performance was estimated by {_splits(settings['splits'])}"
    is_stratified = "decision_threshold" in result.attrs and settings["splits"] != "leave-site-out"
    text += f", stratified by group{' and site' if _has_sites(result) else ''}." if is_stratified else "."
    if result.attrs["persons"] < result.sizes["subject"] or result.attrs.get("families"):
        whom = "a family" if result.attrs.get("families") else "a participant"
        text += f" All scans of {whom} were kept on the same side of each split."
    listed = "; ".join(f"({number}) {step}" for number, step in enumerate(steps, start=1))
    text += (
        f" The following steps were fitted to each training set alone, in this order, and then applied to the held-out "
        f"data: {listed}."
        if steps[1:]
        else f" Each training set alone was used for {steps[0]}."
    )
    text = paragraph(text, *centred_sites(result))
    threshold = {
        "out_of_fold": "out-of-fold scores, from 5 inner folds of the training set",
        "midpoint": "training scores",
    }.get(result.attrs.get("decision_threshold", ""))
    # The classifiers of `biomarkers` have no midpoint, but each a threshold of its own.
    if threshold and (result.attrs["kind"] != "biomarkers" or "inner" in threshold):
        text += f" The decision threshold was set midway between the two groups' mean {threshold}."
    return text


def _one_observation(result: xr.Dataset, how: str = "the mean of their scans") -> str:
    """Release 0.1 tested one scan of each person."""
    if result.attrs["persons"] == result.sizes["subject"]:
        return ""
    is_first = result.attrs["tested_scans"] < result.sizes["subject"]
    return f"Each participant contributed one observation to the test, {'their first scan' if is_first else how}."


def permutation_test(
    result: xr.Dataset, statistic: str = "held-out balanced accuracy", visits: str = "the mean of their scans"
) -> str:
    if not (count := result.attrs["settings"].get("permutations")):
        return "No permutation test was performed."
    what = result.attrs["settings"].get("target") or "the group labels"
    within = ["sites"] if _has_sites(result) else []
    within += [f"blocks matched on {joined(matched)}" for matched in [result.attrs.get("matched_on")] if matched]
    text = f"Significance was assessed with {count:,} permutations of {what} between {_units(result)}"
    if within:
        text += f", restricted to within {joined(within)}"
    if result.attrs.get("families"):
        text += ", and between members of a family (Winkler et al. 2015)"
    fit = f"Each permutation was refitted on splits drawn without the labels; the test statistic was the {statistic}."
    guard = ""
    if "target" in result and "null_schemes" in result.attrs:
        guard = "As many sign flips of its residuals were drawn (Winkler et al. 2014), and the larger p-value taken."
    elif result.attrs["kind"] != "biomarkers" and "spread_p_value" in result:
        guard = (
            "If the groups' held-out scores differed in spread (p < 0.2), the p-value was no less than that of their "
            "studentised mean difference."
        )
    return paragraph(f"{text}.", fit, guard, _one_observation(result, visits))


def linear_model(result: xr.Dataset) -> str:
    """Say what the model held, and how its errors and null distribution came about. Release 0.1 recorded no schemes."""
    schemes, count = result.attrs.get("null_schemes"), result.attrs["settings"]["permutations"]
    adjusted = covariates(result)
    sentences = [f"The model was adjusted for {adjusted}." if adjusted else "The model had no covariates."]
    if added := result.attrs.get("added_terms"):
        sentences.append(f"These terms were added, being associated with {words_for(result).subject}: {joined(added)}.")
    sentences.append(_one_observation(result))
    if result.attrs.get("robust_errors"):
        robust = "heteroscedasticity-consistent (HC2; MacKinnon and White 1985)"
        if result.attrs["families"]:
            robust = "cluster-robust by family (CR2; Bell and McCaffrey 2002)"
        sentences.append(f"Standard errors were the larger of the ordinary and the {robust} estimates.")
    if "f" in result:
        sentences.append("F was the mean square of the contrasts divided by their mean variance.")
    if "pair" in result.dims:
        sentences.append("Pairs of categories were then compared within the same model, corrected for all pairs.")
    within = " within sites" if _has_sites(result) else ""
    ways = {
        "permutations": f"{count:,} permutations of the residuals{within} (Freedman and Lane 1983)",
        "sign flips": f"{count:,} sign flips of the residuals (Winkler et al. 2014)",
    }
    if count:
        drawn = [ways[each] for each in schemes or ["permutations"]]
        larger = "; the larger p-value is reported" if drawn[1:] else ""
        sentences.append(f"The null distribution was obtained from {joined(drawn)}{larger}.")
    if result.attrs.get("corrects_skew"):
        sentences.append(
            "Where residuals were skewed, t was corrected for that before it was tested (after Hall 1992)."
        )
    return paragraph(*sentences)
