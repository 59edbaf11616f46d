"""Phrases that the summaries of several analyses use. They draw on a stored result alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

ALPHA = 0.05


class Caution(str):
    """A line of a summary that the report shows among its warnings."""


def joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def who(result: xr.Dataset) -> str:
    patients, scans = int((result["group"] == "patient").sum()), result.sizes["subject"]
    text = f"{patients} patients and {scans - patients} controls"
    if result.attrs["persons"] < scans:
        text = f"{patients} patients' and {scans - patients} controls' scans, of {result.attrs['persons']} persons"
    where = " and ".join(f"{key} is {' or '.join(values)}" for key, values in result.attrs["settings"]["where"].items())
    return f"{text} whose {where}" if where else text


def verdict(result: xr.Dataset, balanced_accuracy: float) -> str:
    """Say what the permutation test of a classifier found."""
    p = float(result["p_value"])
    if np.isnan(p):
        return "Whether the groups differ was not tested (permutations: 0)."
    count = result.sizes["permutation"]
    evidence = f"p = {p:.2g}, from {count:,} permutations"
    if result.attrs["tested_scans"] < result.sizes["subject"]:
        evidence += " of each person's first scan"
    if p < ALPHA and min(float(result["test_balanced_accuracy"]), balanced_accuracy) <= 0.5:
        return f"Inconclusive: the true groups beat permuted ones ({evidence}), but are not classified above chance."
    if 1 / (1 + count) >= ALPHA:
        return f"Too few permutations to tell whether the groups differ ({evidence})."
    return f"The groups differ ({evidence})." if p < ALPHA else f"No difference was found beyond chance ({evidence})."


def adjustment(result: xr.Dataset) -> str:
    adjusted = result.attrs["adjusted_for"]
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
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def in_training(result: xr.Dataset, *steps: str) -> str:
    """Say how the held-out figures came about, and what was fitted without the held-out subjects."""
    adjusted = [f"the regression on {joined(names)}" for names in [result.attrs["adjusted_for"]] if names]
    splits = splitting(result.attrs["settings"]["splits"])
    fitted = ", then ".join([*adjusted, *steps])
    return f"Error was estimated by {splits} over persons. Each training set had its own fit of {fitted}."


def permutation_method(result: xr.Dataset) -> str:
    if not (count := result.attrs["settings"]["permutations"]):
        return "No permutation test was made."
    return f"p came from {count:,} permutations of whole persons within their site, each of which repeated the fit."
