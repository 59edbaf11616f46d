"""Which measures an analysis takes, and whether the cohort has them."""

from typing import Any, NamedTuple

from neurocohort.pipeline.analyses.options.base import Options
from neurocohort.pipeline.analyses.options.biomarkers import Biomarkers
from neurocohort.pipeline.analyses.options.predictive import Classify, Regress
from neurocohort.pipeline.analyses.options.regions import ON_A_SKELETON, Localizing
from neurocohort.pipeline.analyses.options.shapes import FITTING
from neurocohort.pipeline.diffusion.fibres.options import STREAMLINE_MEASURES, FilterOptions
from neurocohort.pipeline.errors import CohortError, listed, nearest_hint


class Contents(NamedTuple):
    """What a cohort offers."""

    measures: list[str]
    images: list[str]  # those of the measures that are no tables
    structures: dict[str, list[str]]  # each one's sides; landmarks have none
    from_scan: list[str]  # the measures that its diffusion scans give; none without those
    on_skeleton: bool = False


def settled(options: Options, contents: Contents) -> Options:
    """Fill in the defaults that depend on the cohort."""
    known = contents.measures or list(contents.structures)
    default = ["fa"] if "fa" in contents.measures else known[:1]
    if options.takes == "densities":
        default = ["gfa", "gn", *STREAMLINE_MEASURES] if contents.from_scan else contents.images or known
    elif options.is_native:
        default = list(contents.structures)[:1]
    changes: dict[str, Any] = {"measures": options.measures or default}
    if isinstance(options, Classify | Regress) and options.standardize == "auto":
        # Components and penalties follow the features' variances, and those of a table seldom share a unit.
        changes["standardize"] = "none" if changes["measures"][0] in contents.images else "zscore"
    if isinstance(options, Localizing) and contents.on_skeleton:
        unset = type(options).model_fields.keys() - options.model_fields_set
        changes |= {key: value for key, value in ON_A_SKELETON.items() if key in unset}
    return options.model_copy(update=changes)


def along_streamlines(options: Options, contents: Contents) -> list[str]:
    """A map of the same name goes first."""
    known = (
        set(STREAMLINE_MEASURES) - set(contents.measures) if contents.from_scan and options.takes == "densities" else ()
    )
    return [name for name in options.measures if name in known]


def tracking_of(options: Options, contents: Contents) -> FilterOptions | None:
    """Say how streamlines are traced, if any are."""
    if not (isinstance(options, Biomarkers) and (names := along_streamlines(options, contents))):
        return None
    return FilterOptions(bool({"mode1", "mode2"} & set(names)), **options.tracking.model_dump())


def check_measures(options: Options, contents: Contents) -> None:
    if options.takes in ("structure", "sides"):
        return _check_structure(options, contents.structures)
    known, measures = [*contents.measures, *along_streamlines(options, contents)], options.all_measures
    if options.takes == "image" and len(measures) > 1:
        raise CohortError(f"`{options.kind}` takes one measure, not {listed(measures)}. Give each an analysis.")
    for number, name in enumerate(measures):
        if name in contents.structures:
            what = "labels" if contents.structures[name] else "landmarks"
            raise CohortError(f"`{name}` holds {what}, which only `shape` and `asymmetry` take.")
        if name not in known and name in STREAMLINE_MEASURES:
            raise CohortError(
                f"`{name}` is measured along streamlines, which takes a `dwi` input and `kind: biomarkers`."
            )
        if name not in known:
            raise CohortError(f"no input gives the measure `{name}`. {nearest_hint(name, known)}")
        if name in measures[:number]:
            raise CohortError(f"the measure `{name}` is listed twice.")
    tables = [name for name in options.measures if name in contents.measures and name not in contents.images]
    if tables and options.takes == "densities":
        raise CohortError(f"it takes densities of images, and {listed(tables)} is a table. Use `classify`.")
    if tables and options.takes != "features":
        raise CohortError(f"`{options.kind}` looks for regions in images, but {listed(tables)} is a table.")
    if 0 < len(tables) < len(options.measures):
        raise CohortError(f"`measures` mixes tables and images ({listed(options.measures)}). Give each an analysis.")


def _check_structure(options: Options, structures: dict[str, list[str]]) -> None:
    if not structures:
        raise CohortError("it takes an input of kind `labels`, `ventricles` or `landmarks`, and the study has none.")
    name, *more = options.measures
    if more:
        raise CohortError(f"it takes one structure, not {listed(options.measures)}. Give each an analysis.")
    if name not in structures:
        hint = nearest_hint(name, list(structures))
        raise CohortError(f"`{name}` is no input of kind `labels`, `ventricles` or `landmarks`. {hint}")
    if not structures[name] and (unused := sorted(options.model_fields_set & FITTING)):
        raise CohortError(f"`{unused[0]}` is for surfaces, and `{name}` holds landmarks. Take it out.")
    if options.takes == "sides" and len(structures[name]) < 2:
        raise CohortError(f"it takes a `labels` input with `left` and `right`, which `{name}` is not.")
