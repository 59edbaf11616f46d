"""What a section of the report is made of."""

import base64
import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neurocohort.jobs.report.wording import Caution

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {"patient": "#D55E00", "control": "#0072B2", "apparent": "#009E73", "neutral": "#555555"}
WIDTH_INCHES = 8.5
OPENING_LINES = 2


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


class Picture(NamedTuple):
    caption: str
    png: str  # base64
    figure: Figure | None = None

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=120, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
        return cls(caption, base64.b64encode(content.getvalue()).decode(), figure)


class Viewer(NamedTuple):
    """A surface to turn, with the names of what its slider and its colours can show."""

    caption: str
    moves: list[str]
    colours: list[str]
    data: dict[str, Any]


class Sheet(NamedTuple):
    caption: str
    tiles: list[Picture]


class Scroller(NamedTuple):
    caption: str
    maps: list[str]
    data: dict[str, Any]


Part = Table | Picture | Viewer | Sheet | Scroller


def new_figure(*, columns: int = 1, height: float = 3) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_INCHES, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:z.2f}"


def plain(text: str, most: int = 30) -> str:
    """Fit a user's text to a figure, where dollar signs would start a formula. Its end may tell the side."""
    return (text if len(text) <= most else f"{text[: most - 7]}…{text[-6:]}").replace("$", r"\$")


class Section(NamedTuple):
    name: str
    lines: list[str]
    parts: list[Part]
    result: xr.Dataset = xr.Dataset()
    methods: str = ""
    findings: Mapping[str, xr.DataArray] = {}  # maps to set beside those of other methods
    tests: Mapping[str, float] = {}  # the p of each question that it answers

    @property
    def opening(self) -> list[str]:
        return self.lines[:OPENING_LINES]

    @property
    def rest(self) -> list[str]:
        return [line for line in self.lines[OPENING_LINES:] if not isinstance(line, Caution)]
