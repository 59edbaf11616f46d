"""Reading a subject's stored maps into the common space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neurocohort.jobs.stages.cohort.common_space import Brought, CommonSpace
from neurocohort.pipeline.spatial.coregistration import Coregistration
from neurocohort.pipeline.spatial.transform import Transform
from neurocohort.pipeline.spatial.volume import Volume
from neurocohort.storage.places import Place
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.keys import key_of
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.subject_stores import read_array, read_map, read_volume
from neurocohort.storage.stores.variables import DISTORTION, USUAL


def stored_maps(
    out: Output, subject: str, measures: Sequence[str], gaps: Mapping[str, float], space: CommonSpace
) -> Brought:
    """``gaps`` has the aligned maps with holes, and the width of their rims in mm."""
    transform = stored_transform(out, subject) if set(measures) - set(space.aligned) else None
    own, links = out.subject(subject), dict[str, Coregistration | None]()
    entries = read_attrs(own)["maps"]

    def link_of(measure: str) -> Coregistration | None:
        if (key := key_of(entry := entries[measure].get("link"))) not in links:
            links[key] = stored_link(own, entry)
        return links[key]

    maps = ((measure, Volume(*read_map(own, measure)), link_of(measure)) for measure in measures)
    usual = {name: read_array(out.quality, USUAL)[space.aligned.index(name)] for name in gaps}
    return space.bring(maps, transform, usual, gaps)


def stored_transform(out: Output, subject: str) -> Transform:
    store = out.transform(subject)
    return Transform(read_array(store, "matrix"), Volume(*read_volume(store, "displacement")))


def stored_link(store: Place, entry: Mapping[str, Any] | None) -> Coregistration | None:
    """``entry`` is a map's `link` among the attributes of a subject's store."""
    if not entry:
        return None
    distortion = (np.array(entry["along"]), Volume(*read_map(store, DISTORTION))) if entry["along"] else (None, None)
    return Coregistration(np.array(entry["matrix"]), *distortion)
