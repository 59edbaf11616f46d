"""How a map is registered: keys of a study's `space`."""

from typing import ClassVar, Literal

from pydantic import Field

from neurocohort.pipeline.settings import Settings


class Registration(Settings):
    # As in an input's: a saved model that lacks the key gets this value.
    added_keys: ClassVar[dict[str, object]] = {"unscanned": "zero"}

    registration: Literal["conservative", "greedy", "demons"] = Field(
        "conservative",
        description="`conservative` keeps a local difference in FA. `greedy`, the default of release 0.1, aligns more "
        "closely and removes part of it. `demons` is that of Caan et al. (2006).",
    )
    unscanned: Literal["missing", "zero"] = Field(
        "missing",
        description="What lies beyond a scan's field of view is `missing`. As `zero`, in release 0.1, it has a partial "
        "scan stretched over the template.",
    )

    @property
    def is_even(self) -> bool:
        """Whether maps are interpolated with the same blur everywhere, or linearly."""
        return self.registration == "conservative"

    @property
    def version(self) -> int:
        """Of the chosen algorithm. Raising it has templates and transforms made again, and saved models rejected."""
        return 2 if self.registration == "demons" else 1

    @property
    def key(self) -> str | list[str]:
        """Stands for both in the key of a store."""
        return self.registration if self.unscanned == "zero" else [self.registration, self.unscanned]
