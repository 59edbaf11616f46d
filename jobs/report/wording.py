"""Phrases that the summaries of several analyses use. They draw on a stored result alone."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from neurocohort.jobs.report.effects import capital, words_for
from neurocohort.pipeline.inference.p_values import ALPHA

# What `harmonize` and `standardize` do to the features.
FEATURE_STEPS = {"none": [], "combat": ["ComBat"], "zscore": ["z-scoring"], "pooled": ["pooled standardisation"]}


class Caution(str):
    """A line of a summary that the report shows among its warnings."""


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def measure_name(name: str) -> str:
    return name.upper() if name in ("fa", "md", "ad", "rd", "gfa", "gn", "t1", "t2") else name


def added_to(result: xr.Dataset) -> list[str]:
    """Give the terms beyond which a regression measures and tests what the scans add."""
    return list(result.attrs.get("added_to", result.attrs["adjusted_for"]))


def who(result: xr.Dataset) -> str:
    scans, persons, settings = result.sizes["subject"], result.attrs["persons"], result.attrs["settings"]
    counts = Counter(result["group"].values.tolist() if "group" in result else ["subject"] * scans)
    nouns = {"patient": "patients", "control": "controls", "neither": "others", "subject": "subjects"}
    if own := settings.get("group"):
        nouns |= {side: f"{nouns[side]} ({' or '.join(own[side])})" for side in ("patient", "control")}
    text = joined([f"{counts[name]} {noun}" for name, noun in nouns.items() if counts[name]])
    if persons < scans:
        text = joined([f"{counts[name]} {noun}'" for name, noun in nouns.items() if counts[name]])
        text = f"{text} scans, of {persons} persons"
    return f"{text} whose {subgroup(settings['where'])}" if settings["where"] else text


def subgroup(where: Mapping[str, Sequence[str]]) -> str:
    return " and ".join(f"{key} is {' or '.join(values)}" for key, values in where.items())


def with_bounds(value: Any, bounds: Any, worded: Callable[[float], str], name: str = "95% CI ") -> str:
    low, high = np.asarray(bounds)
    return worded(float(value)) + ("" if np.isnan(low) else f" ({name}{worded(low)} to {worded(high)})")


def centred_sites(result: xr.Dataset) -> list[str]:
    settings = result.attrs["settings"]
    removes_site = "site" in result.attrs["adjusted_for"] or settings.get("harmonize", "none") != "none"
    is_centred = settings["splits"] == "leave-site-out" and removes_site
    on = "reference subjects, without their targets" if settings.get("train_on") else "scans, without their labels"
    return [f"Each left-out site was centred on the mean of its own {on}."] if is_centred else []


def too_few(result: xr.Dataset, key: str = "distinct_draws", *, tails: int = 1, distinct: int | None = None) -> str:
    """Say why no p can fall below ``ALPHA``, if none can. ``key`` is the attribute that counts the distinct draws."""
    count, distinct = result.attrs["settings"]["permutations"], distinct or result.attrs.get(key, np.inf)
    if 1 / distinct >= ALPHA:
        return f"this design has only {counted(distinct, 'distinct one')}, and cannot show a p below {ALPHA:g}"
    if tails / (1 + count) >= ALPHA:
        return f"{count:,} cannot give a p below {ALPHA:g}; raise `permutations`"
    return ""


def verdict(result: xr.Dataset, headline: float) -> str:
    """Say what the permutation test of a model found, whose ``headline`` is a balanced accuracy or a correlation."""
    p, target = float(result["p_value"]), result.attrs["settings"].get("target")
    claim = f"the scans predict {target}" if target else "the groups differ"
    if np.isnan(p):
        return f"Whether {claim} was not tested (permutations: 0)."
    if few := too_few(result, "distinct_permutations"):
        return f"Too few permutations to tell whether {claim} (p = {p:.2g}): {few}."
    evidence = f"p = {p:.2g}, from {result.sizes['permutation']:,} permutations"
    # Release 0.1 tested one scan of each person.
    if result.attrs["tested_scans"] < result.sizes["subject"]:
        evidence += " of each person's first scan"
    elif result.attrs["persons"] < result.sizes["subject"]:
        evidence += " of whole persons"
    if p >= ALPHA:
        return f"No {f'association with {target}' if target else 'difference'} was found beyond chance ({evidence})."
    if target and min(float(result["test_correlation"]), headline) <= 0:
        return f"Inconclusive: the true {target} beats permuted ones ({evidence}), but is not predicted above chance."
    if not target and min(float(result["test_balanced_accuracy"]), headline) <= 0.5:
        return f"Inconclusive: the true groups beat permuted ones ({evidence}), but are not classified above chance."
    return f"{capital(claim)} ({evidence})."


def with_design(lines: list[str], result: xr.Dataset, nulls: Mapping[str, str]) -> list[str]:
    """Put what the design cannot show before the answer, and the null hypothesis after the rest."""
    if names := result.attrs.get("without_overlap"):
        them = "that" if len(names) == 1 else "those"
        warning = f"This design cannot tell the diagnosis from {joined(names)}: the groups hardly overlap in {them}."
        lines = [Caution(f"{warning} Do not rely on what follows. {lines[0]}"), *lines[1:]]
    if "without_overlap" not in result.attrs:
        return lines
    among = f"among persons of the same {joined(names)}, " if (names := result.attrs["adjusted_for"]) else ""
    if "effect_value" in result:
        nulls = {"each p": f"{words_for(result).null}, whatever the variances"}
    return [*lines, *(f"Null hypothesis of {which}: {among}{text}." for which, text in nulls.items())]


def adjustment(result: xr.Dataset) -> str:
    splines = result.attrs.get("spline_degrees_of_freedom", {})
    adjusted = [f"{name} (spline)" if name in splines else name for name in result.attrs["adjusted_for"]]
    return f"adjusted for {', '.join(adjusted)}" if adjusted else "no adjustment by regression"


def pca_lda(components: Any) -> str:
    if isinstance(components, dict):
        return f"PCA/LDA (components with p at most {components['t_test']:g})"
    how = "components chosen in each training set" if components == "auto" else counted(components, "component")
    return f"PCA/LDA ({how})"


def splitting(splits: Any) -> str:
    if isinstance(splits, str):
        return splits
    if "folds" in splits:
        return f"{splits['repeats']} x {splits['folds']}-fold cross-validation"
    return f"{splits['count']:,} random splits that train on {splits['train']:.0%}"


def counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if int(count) == 1 else 's'}"


def showing(mean: float, difference: float) -> str:
    """Give enough digits, from three to six, for a difference to show."""
    digits = 2 + np.log10(max(abs(mean), 1e-300) / max(abs(difference), 1e-150))
    text = f"{mean:.{int(np.clip(np.ceil(digits), 3, 6))}g}"
    return f"{float(text):.0f}" if "e+0" in text else text
