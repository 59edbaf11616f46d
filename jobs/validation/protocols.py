"""Diffusion scans that were not acquired alike, and whether that could pass for what an analysis tests."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from neurocohort.jobs.validation.headers import Headers
from neurocohort.jobs.validation.participants import Participants
from neurocohort.jobs.validation.selection import select_subjects
from neurocohort.pipeline.analyses.design.labels import Labels
from neurocohort.pipeline.diffusion.design import shell_volumes
from neurocohort.pipeline.errors import CohortError
from neurocohort.storage.errors import InputError, Note, Problems, listed

# A scan's setting in words, by aspect, as in {"b-values": "b = 1000"}. An aspect that is not known is left out.
Protocol = dict[str, str]

# A measure that the protocol alone decided would be found to differ at the same p-value as the protocol itself.
_CONFOUNDED_BELOW = 0.05
# Scans that have fewer than this proportion of the next longer one's volumes have another protocol.
_SAME_LENGTH = 0.8
# A scanner writes one protocol's b-value a little differently from scan to scan: by this proportion, or these s/mm².
_SAME_B, _SAME_LOW_B = 0.05, 10


def protocols_of(bvals: Mapping[str, np.ndarray], headers: Mapping[str, Headers]) -> dict[str, Protocol]:
    """Give each subject's shells and length from their b-values, and more for those whose ``headers`` are known."""
    lengths = np.unique([len(bval) for bval in bvals.values()])
    alike = np.split(lengths, np.flatnonzero(lengths[:-1] < _SAME_LENGTH * lengths[1:]) + 1)
    longest_alike = {length: group[-1] for group in alike for length in group}
    protocols = {}
    for subject, nominal in _nominal_b_values(bvals).items():
        protocols[subject] = {
            "b-values": f"b = {listed(nominal.values())}",
            "number of volumes": f"up to {longest_alike[len(bvals[subject])]}",
        }
        if subject in headers:
            protocols[subject] |= _protocol_of_headers(headers[subject], nominal)
    return protocols


def _nominal_b_values(bvals: Mapping[str, np.ndarray]) -> dict[str, dict[int, int]]:
    """Give each subject's shells the commonest b-value in the cohort that is nearly their own."""
    medians = {
        subject: {shell: round(np.median(bval[volumes])) for shell, volumes in shell_volumes(bval).items()}
        for subject, bval in bvals.items()
    }
    counts = Counter(b for by_shell in medians.values() for b in by_shell.values())
    nominal: dict[int, int] = {}
    # Among equally common values, a round one is the protocol's.
    for b in sorted(counts, key=lambda b: (-counts[b], b % 50 != 0, b)):
        near = (other for other in nominal.values() if abs(b - other) <= max(_SAME_B * other, _SAME_LOW_B))
        nominal[b] = next(near, b)
    return {subject: {shell: nominal[b] for shell, b in by_shell.items()} for subject, by_shell in medians.items()}


def _protocol_of_headers(headers: Headers, nominal_b: Mapping[int, int]) -> Protocol:
    """Give a scan's voxel size, its harmonic fit, and its phase encoding if the distortion stays."""
    affine = headers.image.grid.affine
    sizes = np.sort(np.linalg.norm(affine[:3, :3], axis=0))
    protocol = {"voxel size": " x ".join(f"{size:.1f}" for size in sizes) + " mm"}
    if fit := headers.harmonics:
        protocol["harmonic fit (see `harmonics`)"] = f"order {fit.order} at b = {nominal_b[fit.shell]}"
    sidecar = headers.sidecar
    if sidecar.phase_sign and sidecar.phase_axis is not None and not (headers.reverse or headers.corrected):
        along = sidecar.phase_sign * affine[:3, sidecar.phase_axis]
        axis = np.abs(along).argmax()
        protocol["phase encoding"] = ("LR", "PA", "IS")[axis][:: 1 if along[axis] > 0 else -1]
    return protocol


def compare_protocols(participants: Participants, protocols: Mapping[str, Protocol]) -> list[Note]:
    """Note each aspect in which the subjects' ``protocols`` differ, and raise if an analysis is confounded by it."""
    notes = []
    problems = Problems()
    keys = "`site` or `covariates`" if participants.site is None else "`covariates`"
    for aspect in dict.fromkeys(aspect for protocol in protocols.values() for aspect in protocol):
        settings = {subject: protocol[aspect] for subject, protocol in protocols.items() if aspect in protocol}
        if len(set(settings.values())) == 1:
            continue
        text = f"the scans differ in {aspect} ({_who_has_which(settings)})"
        notes.append(Note("protocol", f"{text}.", "protocols"))
        if confounded := _confounded_analyses(participants, settings):
            problems.add(
                f"{text}, and that is associated with the groups or the outcome of {listed(confounded)}, so it would "
                "look like a difference in the brain. Give the participants table a column that tells the protocols "
                f"apart, and name it under {keys}; or `exclude` the scans of one protocol."
            )
    problems.raise_any()
    return notes


def _who_has_which(settings: Mapping[str, str]) -> str:
    return "; ".join(
        f"{setting} in {listed((subject for subject in settings if settings[subject] == setting), 3)}"
        for setting, _ in Counter(settings.values()).most_common(5)
    )


def _confounded_analyses(participants: Participants, settings: Mapping[str, str]) -> list[str]:
    """Name the analyses of the diffusion scan whose groups or outcome are associated with the subjects' settings."""
    study = participants.paths.study
    names = []
    for name, options in study.analyses.items():
        # Every other input's measure goes by that input's name.
        if options.measures and all(measure in study.inputs for measure in options.measures):
            continue
        # What is wrong with the analysis itself is reported elsewhere.
        with suppress(InputError, CohortError):
            labels = select_subjects(participants, options).labels
            if _association_p_value(labels, settings) < _CONFOUNDED_BELOW:
                names.append(f"analysis `{name}`")
    return names


def _association_p_value(labels: Labels, settings: Mapping[str, str]) -> float:
    """Test whether the settings follow the outcome, or else the group, beyond the site and the covariates.

    This is the score test: Pillai's trace times the residual degrees of freedom is about chi-squared. A person counts
    once for each of their settings.
    """
    from scipy.special import chdtrc

    tested = labels.patient if labels.outcome is None else labels.outcome
    persons = labels.person_codes
    row_of = {(persons[row], settings[who]): row for row, who in enumerate(labels.ids) if who in settings}
    if tested is None or not row_of:
        return 1.0
    rows = list(row_of.values())
    adjusted_for = [values[rows] for values in (labels.site, *labels.covariates.values()) if values is not None]
    nuisance = _basis(np.column_stack([np.ones(len(rows)), *map(_columns, adjusted_for)]))

    def beyond_nuisance(values: np.ndarray) -> np.ndarray:
        columns = _columns(values)
        return _basis(columns - nuisance @ (nuisance.T @ columns))

    protocol = beyond_nuisance(np.array([setting for _, setting in row_of]))
    correlations = protocol.T @ beyond_nuisance(tested[rows])
    if not correlations.size:
        return 1.0
    return float(chdtrc(correlations.size, (len(rows) - nuisance.shape[1]) * np.sum(correlations**2)))


def _columns(values: np.ndarray) -> np.ndarray:
    """Give numbers as one standardised column, and categories as a column of 0 and 1 for each."""
    if values.dtype.kind == "f":
        return np.nan_to_num((values - np.nanmean(values)) / (np.nanstd(values) or 1))[:, None]
    return (values[:, None] == np.unique(values)).astype(float)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Give orthonormal columns that span the same space."""
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > 1e-6]


def short_scans(
    participants: Participants, bvals: Mapping[str, np.ndarray], more_lengths: Mapping[str, int]
) -> Iterator[Note]:
    """Name the scans with fewer volumes than is usual at their site."""
    volumes = {subject: len(bval) for subject, bval in bvals.items()} | dict(more_lengths)
    site_of = {
        subject: "" if participants.site is None else participants.site[row]
        for row, subject in enumerate(participants.ids)
    }
    lengths: dict[str | None, Counter[int]] = {}
    for subject, count in volumes.items():
        lengths.setdefault(site_of.get(subject), Counter())[count] += 1
    usual_at = {site: _usual_length(scans) for site, scans in lengths.items()}
    for subject, count in volumes.items():
        usual = usual_at[site_of.get(subject)]
        if count < usual:
            text = f"{count} volumes where others have {usual}. The scan may have been cut short."
            yield Note(subject, text + (" It is not in this study." if subject not in site_of else ""), "short-scan")


def _usual_length(scans: Counter[int]) -> int:
    """Give the greatest number of volumes that more ``scans`` have than fall short of it."""
    return max(length for length in scans if scans[length] > sum(scans[other] for other in scans if other < length))
