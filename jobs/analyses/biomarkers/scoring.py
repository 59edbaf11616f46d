"""New people's scores from a ``biomarkers`` model."""

from collections.abc import Callable
from functools import partial

from neurocohort.jobs.analyses.biomarkers.saved_model import load_model
from neurocohort.jobs.analyses.new_subjects import Assessment, NewSubjects
from neurocohort.jobs.execution.backend import OnWorkers
from neurocohort.jobs.execution.workers import Workers
from neurocohort.jobs.stages.s1_preprocess import read_subject
from neurocohort.jobs.validation.sources import Source
from neurocohort.pipeline.analyses.core.backend import Cache
from neurocohort.pipeline.analyses.core.native import Native, Reader
from neurocohort.pipeline.analyses.parts.densities import find_densities
from neurocohort.storage.places import Place


def assess_densities(workers: Workers, store: Place, look_over: Callable[..., NewSubjects]) -> Assessment:
    model = load_model(store)
    people = look_over(model)
    workers.will_need(people.validated.sample_of_files())
    subjects = {name: Native(partial(_open_raw, sources), name) for name, sources in people.validated.sources.items()}
    shares = find_densities(OnWorkers("New people", workers), subjects, model.recipe, Cache()).shares
    design = people.confounds.design(model.moments)
    score, distance = model.fitted.assess(shares, design, people.site, known_sites=len(model.sites))
    return Assessment(model, people, score, 1, distance / (model.far_out or 1))


def _open_raw(sources: dict[str, Source]) -> Reader:
    return read_subject(sources).volumes.__getitem__
