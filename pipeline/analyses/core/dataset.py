"""Reading a cohort's labels and contents off a Dataset, which may have been built by hand."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import xarray as xr

from neurocohort.pipeline.analyses.design.labels import Labels, in_subgroup, oddities, rows_of, sides_in
from neurocohort.pipeline.analyses.design.measures import Contents
from neurocohort.pipeline.analyses.options.base import CONTROL, GROUP, NEITHER, PATIENT, Comparison, Options
from neurocohort.pipeline.analyses.options.shapes import OfShapes
from neurocohort.pipeline.datasets import ATLAS, BACKGROUND, COVERAGE, GROUP_VALUE, names_along
from neurocohort.pipeline.diffusion.fibres.options import STREAMLINE_MEASURES
from neurocohort.pipeline.diffusion.tensor_shape import SCALARS
from neurocohort.pipeline.errors import CohortError, listed, nearest_hint
from neurocohort.pipeline.inference.terms import SITE, Form, as_labels, coded_forms

SPACE = "x", "y", "z"

_NO_COVARIATES = "subject", "group", GROUP_VALUE, "site", "person", "family", "row_key", "template_correlation"
# No diagnosis can cause these, so they are covariates without being declared.
_DEMOGRAPHICS = "age", "sex", "gender"
_OF_SCANS = "dwi", "bval", "bvec", "mask"
_MEASURE = "an image along (subject, x, y, z) or a table along (subject, NAME_feature)"
_STRUCTURE = "landmarks along (subject, landmark, axis), or a label map whose attrs give `left`, `right` or `labels`"


def sides_of(attrs: Mapping[Any, Any]) -> dict[str, list[int]]:
    named = {"left": "left", "right": "right", "single": "labels"}
    return {side: np.ravel(attrs[key]).tolist() for side, key in named.items() if key in attrs}


def contents_of(cohort: xr.Dataset, options: Options) -> Contents:
    """Tell the variables apart by their dimensions."""
    from_scan = [name for name in (*SCALARS, "gfa", "gn") if name not in cohort] if "dwi" in cohort else []
    from_scan = from_scan if options.takes == "densities" else []
    contents = Contents(list(from_scan), list(from_scan), {}, from_scan, BACKGROUND in cohort)
    for name, each in cohort.data_vars.items():
        if not isinstance(name, str) or name in _OF_SCANS or "subject" not in each.dims:
            continue
        if name in (ATLAS, BACKGROUND, COVERAGE) and each.ndim == 4 and name not in options.measures:
            continue
        if (is_image := set(each.dims) == {"subject", *SPACE}) and sides_of(each.attrs):
            contents.structures[name] = list(sides_of(each.attrs))
        elif each.ndim == 3 and "axis" in each.dims:
            contents.structures[name] = []
        elif is_image or each.ndim == 2:
            contents.measures.append(name)
            contents.images.extend([name] if is_image else [])
    of_shapes = options.takes in ("structure", "sides")
    known, expected = (list(contents.structures), _STRUCTURE) if of_shapes else (contents.measures, _MEASURE)
    for name in options.all_measures or (["fa"] if "fa" in cohort and not of_shapes else []):
        if name in cohort and name not in known:
            raise CohortError(f"`{name}` is along ({listed(cohort[name].dims)}); expected {expected}.")
        if name not in known and not (from_scan and name in STREAMLINE_MEASURES):
            raise CohortError(f"the Dataset has no variable `{name}`; expected {expected}. {nearest_hint(name, known)}")
    if not known:
        found = listed(f"`{name}` ({listed(each.dims)})" for name, each in cohort.items() if each.ndim > 1)
        hint = f"It has {found}." if found else "`to_dataarray` joins variables along (subject) into a table."
        raise CohortError(f"the Dataset has nothing to analyse; expected {expected}. {hint}")
    return contents


def ids_of(cohort: xr.Dataset) -> list[str]:
    if "subject" not in cohort.dims:
        raise CohortError(f"the Dataset is along ({listed(cohort.dims)}); expected a dimension `subject`.")
    ids = list(map(str, names_along(cohort, "subject")))
    if twice := [name for name, count in Counter(ids).items() if count > 1]:
        raise CohortError(f"`subject` has {listed(twice)} more than once; expected an id for each scan. See `person`.")
    return ids


def labels_of(cohort: xr.Dataset, options: Options, warn: Callable[[str], None]) -> tuple[np.ndarray, Labels]:
    """Give an analysis's rows, and their labels. The other subjects' may be incomplete."""
    study = study if isinstance(study := cohort.attrs.get("settings"), dict) else {}
    among, count = partial(_among, cohort), len(ids_of(cohort))
    has_group = GROUP in cohort and cohort[GROUP].dims == ("subject",)
    neither = _values(cohort, GROUP).astype(str) == NEITHER if has_group else np.zeros(count, dtype=bool)
    rows = rows_of(options, among, neither, (study.get(GROUP) or {}).get("column", ""))
    for name in ("person", "family"):
        if study.get(name) and name not in cohort and isinstance(options, Comparison):
            raise CohortError(
                f"`{name}` was dropped, so related scans would leak across splits; expected it to be kept."
            )
    own = cohort.drop_vars([name for name, each in cohort.items() if each.ndim > 1]).isel(subject=rows)
    ids, group = ids_of(own), None
    if options.own_group:
        group = np.where(sides_in(options.own_group, among)[0][rows], PATIENT, CONTROL)
    elif options.needs_groups or (isinstance(options, OfShapes) and "group" in cohort):
        if "group" not in cohort:
            raise CohortError("the Dataset has no variable `group`; expected 'patient' or 'control' along (subject).")
        if others := sorted(set(group := _text(cohort, "group", rows)) - {PATIENT, CONTROL, NEITHER}):
            raise CohortError(f"`group` holds {listed(others)}; expected 'patient' or 'control'.")
    elif "group" in own and set(_values(own, "group")) <= {PATIENT, CONTROL, NEITHER}:
        group = _values(own, "group")
    site, person = (_text(cohort, name, rows) if name in cohort else None for name in ("site", "person"))
    covariates, forms = _covariates(cohort, rows, study, options, warn)
    persons, family = np.array(ids) if person is None else person, None
    # A study without families may have a covariate of that name.
    if "family" in own and "family" not in (cohort.attrs.get("covariates", study.get("covariates")) or ()):
        family = np.where(_missing(own, "family"), np.char.add("Only ", persons), as_labels(_values(own, "family")))
    for name, values in (("group", group), ("family", family)):
        if values is not None and len(set(zip(persons, values, strict=True))) > len(set(persons)):
            raise CohortError(f"`{name}` differs between the scans of one `person`; expected one value for each.")
    labels = Labels(ids, None if group is None else group == PATIENT, site, person, family, covariates, forms)
    train_on = getattr(options, "train_on", None)
    return rows, replace(
        labels,
        neither=None if group is None else group == NEITHER,
        outcome=_complete(cohort, options.outcome, rows) if options.outcome else None,
        reference=in_subgroup(train_on, among, count)[rows] if train_on else None,
        group_value=_group_values(cohort, rows, group, study, options),
    )


def _group_values(
    cohort: xr.Dataset, rows: np.ndarray, group: np.ndarray | None, study: dict[str, Any], options: Options
) -> np.ndarray | None:
    """Give (row,) of text: the values behind the groups, which an effect or a target is adjusted for."""
    if not (isinstance(options, Comparison) and options.outcome):
        return None
    if options.own_group:
        return _text(cohort, options.own_group.column, rows)
    if group is None and GROUP in cohort:
        return _text(cohort, GROUP, rows) if options.adjust is None else None
    # A cohort that was stored without the first may have the column itself.
    for name in (GROUP_VALUE, (study.get(GROUP) or {}).get("column", "")):
        if name in cohort:
            return as_labels(_values(cohort, name))[rows]
    return None


def _declared_covariates(
    cohort: xr.Dataset, rows: np.ndarray, study: dict[str, Any], options: Options
) -> Mapping[str, Form] | list[str]:
    """Give those of ``attrs["covariates"]``, or those of the study behind the cohort, or else age and sex.

    Unless `adjust` settles it, raise where it is unclear what should be regressed out.
    """
    is_default = isinstance(options, Comparison) and options.adjust is None
    for source in (cohort.attrs, study):
        if "covariates" not in source:
            continue
        declared = source["covariates"] or []
        declared = [declared] if isinstance(declared, str) else declared
        expected = [SITE, *declared] if study.get(SITE) else declared
        dropped = [f"`{name}`" for name in expected if name not in cohort]
        if is_default and source is study and dropped:
            raise CohortError(
                f"the study behind this cohort adjusts for {listed(dropped)}, which the Dataset no longer has. Keep "
                "it, or list what to regress out under `adjust`."
            )
        return declared

    taken = {*_NO_COVARIATES, *options.columns}
    labels = [str(name) for name, each in cohort.variables.items() if each.dims == ("subject",) and name not in taken]
    demographics = [name for name in labels if name.casefold() in _DEMOGRAPHICS]
    unclear = [
        f"`{name}`" for name in labels if name not in demographics and len(set(cohort[name].values[rows].tolist())) > 1
    ]
    if is_default and unclear:
        raise CohortError(
            f"it is not declared whether to adjust for {listed(unclear)}. Regressing out what results from the "
            "diagnosis, such as a symptom score, removes the groups' difference too. List the covariates in "
            f'`attrs["covariates"]`, as in `cohort.assign_attrs(covariates={demographics})`, or give `adjust`.'
        )
    return demographics


def _covariates(
    cohort: xr.Dataset, rows: np.ndarray, study: dict[str, Any], options: Options, warn: Callable[[str], None]
) -> tuple[dict[str, np.ndarray], dict[str, Form]]:
    """Give the values (row,) of the declared covariates and of those in `adjust`, and the forms that are settled."""
    adjust = getattr(options, "adjust", [])
    adjust = adjust and [name for name in adjust if name != GROUP or not options.outcome]
    stated = _declared_covariates(cohort, rows, study, options)
    ids = np.array(ids_of(cohort))
    names = [name for name in stated if name in cohort or "covariates" in cohort.attrs]
    covariates, forms = {}, dict(stated) if isinstance(stated, dict) else {}
    for name in dict.fromkeys([*names, *(name for name in adjust or () if name != SITE or name not in cohort)]):
        try:
            values, known = _complete(cohort, name, rows), ~_missing(cohort, name)
            forms = coded_forms({name: (whole := _values(cohort, name)[known])}) | forms
            odd = list(
                oddities(name, as_labels(whole) if forms.get(name) == "categorical" else whole, ids[known].tolist())
            )
        except CohortError:
            # One that is not adjusted for would only have served as a control.
            if adjust is None or name in adjust:
                raise
            continue
        allowed = get_args(Form) if values.dtype.kind == "f" else ("categorical",)
        if forms.get(name, allowed[0]) not in allowed:
            raise CohortError(f'`attrs["covariates"]` makes `{name}` {forms[name]!r}; expected {listed(allowed)}.')
        covariates[name] = values
        for text in odd:
            warn(text)
    return covariates, forms


def _among(cohort: xr.Dataset, name: str, wanted: Sequence[str]) -> np.ndarray:
    held = as_labels(_values(cohort, name))
    spellings = [*wanted, *({"True": "1", "False": "0"}.get(each, each.removesuffix(".0")) for each in wanted)]
    if not (found := np.isin(held, spellings)).any():
        raise CohortError(f"no subject has {listed(wanted)} in `{name}`. It holds {listed(np.unique(held))}.")
    return found


def _values(cohort: xr.Dataset, name: str) -> np.ndarray:
    """Give floats or text."""
    if name not in cohort.variables:
        hint = nearest_hint(name, [str(key) for key, each in cohort.variables.items() if each.dims == ("subject",)])
        raise CohortError(f"the Dataset has no variable `{name}`; expected numbers or text along (subject). {hint}")
    if (found := cohort[name]).dims != ("subject",) or found.dtype.kind in "mMc":
        raise CohortError(
            f"`{name}` is {found.dtype} along ({listed(found.dims)}); expected numbers or text along (subject)."
        )
    values = np.array(np.asarray(found).tolist())
    return values.astype(float if values.dtype.kind in "biuf" else str)


def _missing(cohort: xr.Dataset, name: str) -> np.ndarray:
    values = _values(cohort, name)
    return cohort[name].isnull().values | (~np.isfinite(values) if values.dtype.kind == "f" else values == "")


def _complete(cohort: xr.Dataset, name: str, rows: np.ndarray) -> np.ndarray:
    if (missing := _missing(cohort, name)[rows]).any():
        who = listed(cohort["subject"].values[rows[missing]])
        raise CohortError(f"`{name}` is missing for {who}; expected a value for each subject. Drop them, or drop it.")
    return _values(cohort, name)[rows]


def _text(cohort: xr.Dataset, name: str, rows: np.ndarray) -> np.ndarray:
    values = _complete(cohort, name, rows)
    # Long ids would merge as floats.
    return cohort[name].values[rows].astype(str) if cohort[name].dtype.kind in "iu" else as_labels(values)
