"""A step's maps and tables, which take the place of all that it exported before."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from neurocohort.storage.places import Place
from neurocohort.storage.stores.output import Output
from neurocohort.storage.writers.images import nifti_content, surface_content, vertex_values_content
from neurocohort.storage.writers.tables import table_text


class Exports:
    """Gathers the contents of files, by names without an ending, until ``save`` writes them."""

    def __init__(self, out: Output, step: str) -> None:
        self._out = out
        self._step = step
        self.contents: dict[Place, bytes] = {}

    def table(self, name: str, columns: Mapping[str, ArrayLike]) -> None:
        self.contents[self._out.tables / f"{name}.tsv"] = table_text(columns).encode()

    def image(self, name: str, values: np.ndarray, affine: ArrayLike, *, dtype: str = "float32") -> None:
        self.contents[self._out.maps / f"{name}.nii.gz"] = nifti_content(values.astype(dtype), affine, gzipped=True)

    def surface(self, name: str, points: np.ndarray, faces: np.ndarray) -> None:
        self.contents[self._out.maps / f"{name}.surf.gii"] = surface_content(points, faces)

    def vertex_values(self, name: str, maps: Mapping[str, np.ndarray]) -> None:
        self.contents[self._out.maps / f"{name}.func.gii"] = vertex_values_content(maps)

    def save(self) -> None:
        self._out.ledger(self._step).replace_all(self.contents)
