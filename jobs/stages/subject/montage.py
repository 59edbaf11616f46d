"""A scan's QC montage: colour FA, the outlines of its mask and of the template, and its motion by volume."""

import io
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage.filters import threshold_otsu

from neurocohort.jobs.stages.cohort.subject_maps import stored_link, stored_transform
from neurocohort.pipeline.diffusion.motion import steps_between
from neurocohort.pipeline.spatial.volume import Volume, apply_affine, sample
from neurocohort.storage.places import Place
from neurocohort.storage.stores.attributes import read_attrs
from neurocohort.storage.stores.output import Output
from neurocohort.storage.stores.subject_stores import has_array, read_array, read_map, read_volume
from neurocohort.storage.stores.variables import UNCORRECTED_B0

PIXELS = 144
_FIELD_MM, _LABEL, _TRACE = 216, 16, 44
# The midline itself is mostly CSF.
_OFF_MIDLINE_MM = 6
_MASK, _TEMPLATE, _MOTION, _DROPOUT, _TEXT = (255, 70, 70), (0, 220, 255), (255, 255, 255), (255, 160, 0), (220,) * 3
_FULL_COLOUR_FA = 0.7
# The trace's axes end here unless the scan exceeds them, so that most scans of a cohort share one scale.
_USUAL_MM, _USUAL_SLICES = 2, 5

Row = tuple[str, np.ndarray]  # a title, and (row, column, RGB) from 0 to 1


class ByVolume(NamedTuple):
    """Empty where a step did not run."""

    displacement: np.ndarray
    dropout: np.ndarray


def planes_through(volume: Volume, pixels: int = PIXELS) -> np.ndarray:
    """Give (row, column, 3) world points of the axial, coronal and sagittal planes through the middle of a brain."""
    inside = np.argwhere(volume.data > 0)
    centre = apply_affine(volume.affine, inside.mean(axis=0) if inside.size else np.array(volume.shape) / 2)
    along = np.linspace(-0.5, 0.5, pixels) * _FIELD_MM
    (right, up), flat = np.meshgrid(along, -along), np.zeros((pixels, pixels))
    planes = (right, up, flat), (right, flat, up), (flat + _OFF_MIDLINE_MM, right, up)
    return centre + np.hstack([np.stack(axes, axis=-1) for axes in planes])


def read_shown(store: Place, measure: str) -> Volume:
    values, affine = read_map(store, measure)
    return Volume(np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0).clip(0), affine)


def grey(volume: Volume, points: np.ndarray) -> np.ndarray:
    """Sample an image, scaled from 0 to 1."""
    lit = volume.data[volume.data > 0]
    return (sample(volume, points) / (np.quantile(lit, 0.995) if lit.size else 1)).clip(0, 1)


def montage(out: Output, subject: str, measure: str | None, by_volume: ByVolume) -> bytes:
    """Give a JPEG. ``measure`` is the one that was registered, if any was."""
    rows = list(rows_of(out, subject, measure))
    has_trace = bool(by_volume.displacement.size or by_volume.dropout.size)
    image = Image.new("RGB", (3 * PIXELS, len(rows) * (PIXELS + _LABEL) + has_trace * (_TRACE + _LABEL)))
    pen, top = ImageDraw.Draw(image), 0
    pen.font = ImageFont.load_default(12)
    for title, pixels in rows:
        image.paste(Image.fromarray((255 * pixels).astype(np.uint8)), (0, top + _LABEL))
        pen.text((3, top + 1), title, _TEXT)
        pen.text((3, top + _LABEL + PIXELS // 2 - 6), "L", _TEXT)
        top += PIXELS + _LABEL
    if has_trace:
        _trace(pen, top, by_volume)
    image.save(content := io.BytesIO(), "JPEG", quality=85, subsampling=0)
    return content.getvalue()


def rows_of(out: Output, subject: str, measure: str | None) -> Iterator[Row]:
    store = out.subject(subject)
    maps = read_attrs(store)["maps"]
    if (inner := _scan_in(store)) is not None:
        yield from _diffusion(store, inner, measure)
    elif measure:
        native = read_shown(store, measure)
        yield f"{measure}, native space", _outlined(grey(native, planes_through(native)))
    if measure:
        template = Volume(*read_volume(out.template, "template"))
        points, transform = planes_through(template), stored_transform(out, subject)
        own, level = transform(points), grey(template, points)
        brain = ndimage.binary_fill_holes(level > 0.04)
        matter = level > threshold_otsu(level[brain])
        for name in dict.fromkeys([measure, *(["fa"] if maps.get("fa", {}).get("link") else [])]):
            link = stored_link(store, maps[name].get("link"))
            registered = grey(read_shown(store, name), link(own) if link else own)
            yield f"{name}, registered, with the template's outline", _outlined(registered, _TEMPLATE, brain, matter)


def _scan_in(store: Place) -> str | None:
    """Give what the names of a diffusion scan's arrays start with, if there is one."""
    group = read_attrs(store)["maps"].get("fa", {}).get("group")
    inner = f"{group}/" if group else ""
    return inner if has_array(store, f"{inner}v1") else None


def read_by_volume(store: Place) -> ByVolume:
    inner = _scan_in(store)
    parameters, dropout = (
        read_array(store, f"{inner}{name}") if inner is not None and has_array(store, inner + name) else np.empty(0)
        for name in ("motion_parameters", "dropout_slices")
    )
    return ByVolume(np.r_[np.nan, steps_between(parameters)] if parameters.size else parameters, dropout)


def _diffusion(store: Place, inner: str, anatomy: str | None) -> Iterator[Row]:
    maps, fa = read_attrs(store)["maps"], read_shown(store, "fa")
    mask = fa._replace(data=read_array(store, f"{inner}mask").astype(np.float32))
    points = planes_through(mask)
    colours = np.abs(np.nan_to_num(read_array(store, f"{inner}v1"))) * fa.data[..., None] / _FULL_COLOUR_FA
    yield "Colour FA", sample(fa._replace(data=colours), points).clip(0, 1)
    is_b0 = read_array(store, f"{inner}bval") == 0
    b0 = fa._replace(data=read_array(store, f"{inner}dwi")[..., is_b0].mean(axis=-1))
    inside = sample(mask, points) > 0.5
    if UNCORRECTED_B0 in maps:
        before = _b0(read_shown(store, UNCORRECTED_B0), mask)(points)
        yield "b0 before distortion correction, with the final mask", _outlined(before, _MASK, inside)
    yield "b0 as it was fitted, with the brain mask", _outlined(_b0(b0, mask)(points), _MASK, inside)
    if anatomy and (link := stored_link(store, maps["fa"].get("link"))) and link.distortion:
        brain = read_shown(store, anatomy)
        points = planes_through(brain)
        inside = sample(brain._replace(data=(brain.data > 0).astype(np.float32)), points) > 0.5
        for when, way in (("before", link._replace(distortion=None)), ("after", link)):
            title = f"b0 {when} distortion correction, with the {anatomy}'s outline"
            yield title, _outlined(_b0(b0, mask)(way(points)), _MASK, inside)


def _b0(b0: Volume, mask: Volume) -> Callable[[np.ndarray], np.ndarray]:
    """CSF is left to saturate, or it would darken the tissue whose edge is to be judged."""
    level = 2.5 * np.median(b0.data[mask.data > 0]) or 1
    return lambda points: (sample(b0, points) / level).clip(0, 1)


def _outlined(level: np.ndarray, colour: tuple[int, int, int] = _MASK, *regions: np.ndarray) -> np.ndarray:
    pixels = np.repeat(level[..., None], 3, axis=-1)
    for region in regions:
        pixels[region & ~ndimage.binary_erosion(region)] = np.divide(colour, 255)
    return pixels


def _trace(pen: ImageDraw.ImageDraw, top: int, by_volume: ByVolume) -> None:
    displacement, dropout = np.nan_to_num(by_volume.displacement), by_volume.dropout
    count, bottom = max(displacement.size, dropout.size), top + _LABEL + _TRACE - 2
    width = (3 * PIXELS - 6) / count
    if dropout.size:
        most = max(_USUAL_SLICES, dropout.max())
        pen.text((3 * PIXELS - 3, top + 1), f"Dropout, 0 to {most:.0f} slices", _DROPOUT, anchor="ra")
        for number in np.flatnonzero(dropout):
            left = 3 + number * width
            pen.rectangle((left, bottom - (_TRACE - 4) * dropout[number] / most, left + width, bottom), _DROPOUT)
    pen.line((3, bottom, 3 * PIXELS - 3, bottom), (90,) * 3)
    if displacement.size:
        most = max(_USUAL_MM, np.ceil(displacement.max()))
        pen.text((3, top + 1), f"FD by volume, 0 to {most:.0f} mm", _MOTION)
        heights = bottom - (_TRACE - 4) * displacement / most
        pen.line([(3 + (number + 0.5) * width, height) for number, height in enumerate(heights)], _MOTION)
