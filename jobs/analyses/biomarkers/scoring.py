"""New people's scores from a ``biomarkers`` model."""

from collections.abc import Callable
from functools import partial

from neurocohort.jobs.analyses.biomarkers.densities import find_densities, open_raw
from neurocohort.jobs.analyses.biomarkers.saved_model import load_model
from neurocohort.jobs.analyses.new_subjects import Assessment, NewSubjects
from neurocohort.jobs.execution.workers import Workers
from neurocohort.storage.places import Place


def assess_densities(workers: Workers, store: Place, look_over: Callable[..., NewSubjects]) -> Assessment:
    model = load_model(store)
    people = look_over(model)
    workers.will_need(people.validated.sample_of_files())
    subjects = {name: partial(open_raw, sources) for name, sources in people.validated.sources.items()}
    shares = find_densities(workers, "New people", subjects, model.recipe).shares
    design = people.confounds.design(model.moments)
    score, distance = model.fitted.assess(shares, design, people.site, known_sites=len(model.sites))
    return Assessment(model, people, score, 1, distance / (model.far_out or 1))
