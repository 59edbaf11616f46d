"""Phrases that the summaries of several analyses use. They draw on a stored result alone."""

from typing import Any

import xarray as xr

ALPHA = 0.05


def who(result: xr.Dataset) -> str:
    patients, scans = int((result["group"] == "patient").sum()), result.sizes["subject"]
    text = f"{patients} patients and {scans - patients} controls"
    if result.attrs["persons"] < scans:
        text = f"{patients} patients' and {scans - patients} controls' scans, of {result.attrs['persons']} persons"
    where = " and ".join(f"{key} is {' or '.join(values)}" for key, values in result.attrs["settings"]["where"].items())
    return f"{text} whose {where}" if where else text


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
