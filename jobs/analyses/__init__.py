"""The kinds of analysis. Each is a subclass of ``Analysis``, listed here."""

from typing import Annotated

from pydantic import Field

from neurocohort.jobs.analyses.biomarkers.settings import Biomarkers
from neurocohort.jobs.analyses.classify.settings import Classify
from neurocohort.jobs.analyses.localize.settings import Prune, Shave, Voxelwise
from neurocohort.jobs.analyses.pca import Pca
from neurocohort.jobs.analyses.shape.settings import Asymmetry, Shape

AnyAnalysis = Annotated[
    Classify | Pca | Shave | Prune | Voxelwise | Biomarkers | Shape | Asymmetry, Field(discriminator="kind")
]
