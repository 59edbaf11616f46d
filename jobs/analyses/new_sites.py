"""Sites that a saved model has not seen: whether they can be centred, and how a regression is calibrated on them."""

from collections.abc import Sequence

import numpy as np

from neurocohort.jobs.analyses.new_outcomes import Outcome
from neurocohort.jobs.analyses.trained import Trained
from neurocohort.pipeline.analyses.options.base import CONTROL, PATIENT
from neurocohort.storage.errors import InputError, Note, listed

# The centre of so many persons is uncertain by about a third of the scores' SD.
_FEWEST_TO_CENTRE = 8
# A proportion of patients this far from that in training moves every score by a third of the groups' difference.
_MOST_UNLIKE_MIX = 0.35
_WITHOUT_SITE = "For a model that needs no site, leave `site` out of the analysis's `adjust`."


def check_new_sites(
    model: Trained, new: Sequence[str], site: np.ndarray, outcome: Outcome, *, centre: bool
) -> list[Note]:
    """Raise unless each ``new`` site can be centred on its own subjects. ``site`` (subject,) holds the sites' names."""
    if not new:
        return []
    if not centre:
        how = "centres a new site on its own scans, if its mix of groups is like that in training"
        if "target" in model.outcome:
            how = f"calibrates a new site on its subjects whose `{model.outcome['target']}` is known"
        raise InputError(
            f"The model has not seen site {listed(new)}; it knows {listed(model.sites, 20)}. --center-new-sites {how}. "
            + _WITHOUT_SITE
        )
    if outcome.absent_columns:
        raise InputError(
            f"Site {listed(new)} is new, and has to be centred on subjects like those that the model was trained on, "
            f"but the table has no column `{outcome.absent_columns[0]}` to tell who they are. Add it, or give their "
            "column and value with --group and --control."
        )
    return [_check_site(model, name, site == name, outcome) for name in new]


def _check_site(model: Trained, name: str, members: np.ndarray, outcome: Outcome) -> Note:
    which = "" if outcome.reference.all() else " like those that the model was trained on"
    centred_on = members & outcome.reference
    remedy = "Add more of them."
    if model.confound_weights:
        which += f" whose `{model.outcome['target']}` is known"
        centred_on &= np.isfinite(fitted_target(model, outcome))
        remedy = "Scans alone cannot tell a scanner's effect from the site's level of the target: add it (--target)."
    count = len(set(outcome.unit[centred_on]))
    if count < _FEWEST_TO_CENTRE:
        raise InputError(
            f"Site {name} is new, and centring it takes {_FEWEST_TO_CENTRE} unrelated subjects{which}; it has {count}. "
            f"{remedy} {_WITHOUT_SITE}"
        )
    if outcome.group is not None and model.patient_proportion is not None:
        _check_mix(name, outcome.group[members], model.patient_proportion)
    text = f"centred on its own {centred_on.sum()} scans{which}, so each score depends on the others."
    return Note(f"site {name}", text, "new-site", "warning")


def _check_mix(name: str, group: np.ndarray, trained_proportion: float) -> None:
    """Raise if the site's proportion of patients is unlike that in training, whatever the unknown groups are."""
    least = np.mean(group == PATIENT)
    most = np.mean(group != CONTROL)
    if max(least - trained_proportion, trained_proportion - most) > _MOST_UNLIKE_MIX:
        raise InputError(
            f"Site {name} is new, with {np.sum(group == PATIENT)} scans of patients and {np.sum(group == CONTROL)} of "
            f"controls, where {trained_proportion:.0%} were of patients in training. Centring it would remove the "
            f"diagnosis with the scanner's effect. Add scans of the other group. {_WITHOUT_SITE}"
        )


def fitted_target(model: Trained, outcome: Outcome) -> np.ndarray:
    """Give (subject,): the known targets on the scale that the model was fitted on, and NaN for the others."""
    if outcome.target is None:
        return np.full(len(outcome.unit), np.nan)
    if model.outcome["is_log"]:
        return np.asarray(np.log(np.where(outcome.target > 0, outcome.target, np.nan)))
    return outcome.target


def new_site_offsets(residual: np.ndarray, site: np.ndarray, known_sites: int, outcome: Outcome) -> np.ndarray:
    """Give (subject,): at a new site, the mean ``residual`` of its reference subjects; at a known one, 0.

    ``site`` holds codes, of which those from ``known_sites`` on are new. A subject and their relatives are left out of
    their own mean, so that nobody's target shapes their own prediction. Residuals that are NaN do not count.
    """
    offsets = np.zeros(len(site))
    if not known_sites:
        return offsets
    for code in np.unique(site[site >= known_sites]):
        members = site == code
        unit = np.unique(outcome.unit[members], return_inverse=True)[1]
        counts = outcome.reference[members] & np.isfinite(residual[members])
        sums = np.bincount(unit, np.where(counts, residual[members], 0))
        sizes = np.bincount(unit, counts)
        offsets[members] = ((sums.sum() - sums) / (sizes.sum() - sizes))[unit]
    return offsets
