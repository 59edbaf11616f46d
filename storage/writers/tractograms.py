"""Writing streamlines as TRK, TCK or TRX, without holding them in memory."""

import json
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from nibabel.orientations import aff2axcodes
from nibabel.streamlines import Field, LazyTractogram, TckFile, TrkFile

from neurocohort.storage.errors import InputError
from neurocohort.storage.grids import Grid

_POINTS = "positions.3"


class TractogramWriter:
    """Gathers streamlines in a folder beside the file. The file appears whole, on ``finish``."""

    def __init__(self, path: Path, grid: Grid) -> None:
        self._grid, self._ending = grid, path.suffix.lower()
        self._lengths, self._measures = list[np.ndarray](), list[str]()
        if self._ending not in (".trk", ".tck", ".trx") or path.is_dir():
            raise InputError(f"{path}: streamlines are written to a file that ends in .trk, .tck or .trx.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._scratch = tempfile.TemporaryDirectory(prefix=".fibres-", dir=path.parent)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.cleanup()

    @property
    def holds_measures(self) -> bool:
        return self._ending != ".tck"

    def add(self, lengths: np.ndarray, points: np.ndarray, measures: Mapping[str, np.ndarray]) -> None:
        """``points`` are in RAS+ mm, one streamline after another, and each measure has a value for each."""
        self._lengths.append(lengths)
        self._measures = list(measures) if self.holds_measures else []
        for name, values in {_POINTS: points, **{name: measures[name] for name in self._measures}}.items():
            with self._part(name).open("ab") as file:
                file.write(values.astype("<f4").tobytes())

    def finish(self, path: Path) -> None:
        """``path`` is the file, or another of its kind in its folder."""
        draft, lengths = self._part("draft"), np.concatenate(self._lengths)
        if self._ending == ".trx":
            self._write_trx(draft, lengths)
        else:
            self._write_by_nibabel(draft, lengths)
        draft.replace(path)

    def _part(self, name: str) -> Path:
        return Path(self._scratch.name) / name

    def _write_trx(self, draft: Path, lengths: np.ndarray) -> None:
        header = {
            "VOXEL_TO_RASMM": self._grid.affine.tolist(),
            "DIMENSIONS": list(self._grid.shape),
            "NB_VERTICES": int(lengths.sum()),
            "NB_STREAMLINES": len(lengths),
        }
        with zipfile.ZipFile(draft, "w") as archive:
            archive.writestr("header.json", json.dumps(header))
            archive.writestr("offsets.uint64", np.r_[0, np.cumsum(lengths)].astype("<u8").tobytes())
            archive.write(self._part(_POINTS), f"{_POINTS}.float32")
            for name in self._measures:
                archive.write(self._part(name), f"dpv/{name}.float32")

    def _write_by_nibabel(self, draft: Path, lengths: np.ndarray) -> None:
        def by_streamline(name: str, width: int) -> Callable[[], Iterator[np.ndarray]]:
            def read() -> Iterator[np.ndarray]:
                with self._part(name).open("rb") as file:
                    for length in lengths.tolist():
                        yield np.frombuffer(file.read(4 * width * length), "<f4").reshape(length, width)

            return read

        measures = {name: by_streamline(name, 1) for name in self._measures}
        fibres = LazyTractogram(by_streamline(_POINTS, 3), data_per_point=measures, affine_to_rasmm=np.eye(4))
        affine = self._grid.affine
        header = {
            Field.VOXEL_TO_RASMM: affine,
            Field.VOXEL_SIZES: np.linalg.norm(affine[:3, :3], axis=0),
            Field.DIMENSIONS: self._grid.shape,
            Field.VOXEL_ORDER: "".join(aff2axcodes(affine)),
        }
        (TrkFile(fibres, header) if self._ending == ".trk" else TckFile(fibres)).save(str(draft))
