"""Holding new people's covariates and features against what a model knows of its training subjects.

One new person shows nothing of a column's range, so a code such as -4 can only be told by the model's own.
"""

from collections.abc import Mapping

import numpy as np

from neurocohort.jobs.analyses.trained import Trained
from neurocohort.jobs.config.inputs import TableInput
from neurocohort.jobs.validation.missing_codes import Declared
from neurocohort.jobs.validation.participants import Participants
from neurocohort.jobs.validation.study import ValidatedStudy
from neurocohort.pipeline.inference.confounds import Confounds
from neurocohort.pipeline.inference.new_values import Training
from neurocohort.pipeline.learn.model import MeasureModel
from neurocohort.storage.errors import Problems


def reject_impossible_covariates(model: Trained, participants: Participants) -> None:
    # Only the layout of the model's moments is wanted, which needs no subject.
    layout = Confounds.encode(dict.fromkeys(model.terms, np.empty(0)), 0, model.terms)
    numeric = {name: column for column, name in enumerate(layout.term.tolist()) if not layout.is_level[column]}
    names = [name for name in participants.covariates if name in numeric]
    if not names:
        return
    mean, sd = model.moments[:2, [numeric[name] for name in names]]
    training = Training(mean, sd, np.isin(names, model.never_negative_columns))
    values = np.column_stack([participants.covariates[name] for name in names])
    declared = Declared(participants.paths.study)
    declared.reject_unlike_training(participants.table.path, names, values, participants.ids, training)


def reject_impossible_features(model: Trained, measures: Mapping[str, MeasureModel], validated: ValidatedStudy) -> None:
    study = validated.study
    ids = validated.participants.ids
    problems = Problems()
    for name, table in validated.tables.items():
        entry = study.inputs[name]
        assert isinstance(entry, TableInput)
        cleaning = measures[name].cleaning
        # The spread is that of the adjusted features, so what the site and covariates explain is added to it.
        sd = np.hypot(measures[name].spread, np.linalg.norm(cleaning.coefficients[1:], axis=0))
        never_negative = set(model.never_negative_features.get(name, ()))
        training = Training(cleaning.means, sd, np.array([feature in never_negative for feature in table.names]))
        with problems.gather():
            declared = Declared(study, entry)
            declared.reject_unlike_training(study.locate(entry.path), table.names, table.values, ids, training)
    problems.raise_any()
