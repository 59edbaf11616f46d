"""Run the simulation of Caan et al. (2006) as a study in a new folder, and draw its figure there."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from neurocohort.jobs import run
from neurocohort.pipeline.simulate.disc_and_ring import disc_and_ring

STUDY = """\
participants: people.tsv
group: {column: group, patient: patient, control: control}
inputs:
  image: {kind: map, path: "{id}.nii", aligned: true}
analyses:
  sweep: {kind: classify, components: 2, decision_threshold: midpoint, permutations: 0}
  shaved: {kind: shave, components: 2, min_size: 10, stop: 0.1, decision_threshold: midpoint, permutations: 0}
  voxels: {kind: voxelwise, min_size: 10, permutations: 200}
"""


def write_study(folder: Path) -> Path:
    folder.mkdir(parents=True)
    images, patient, _, _ = disc_and_ring()
    for number, image in enumerate(images):
        nib.save(nib.Nifti1Image(image, np.eye(4)), folder / f"{number}.nii")
    rows = "".join(f"{number}\t{'patient' if side else 'control'}\n" for number, side in enumerate(patient))
    (folder / "people.tsv").write_text("participant_id\tgroup\n" + rows)
    (folder / "study.yaml").write_text(STUDY)
    return folder / "study.yaml"


def draw(results: xr.DataTree) -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(1, 1.2))
    shaved, panels = results["shaved"], top.subplots(1, 5)
    for panel, fraction in zip(panels, (0.75, 0.32, 0.1, 0.013), strict=False):
        step = np.abs(np.log(shaved["fraction"].values / fraction)).argmin()
        weight = shaved["weight"].where(shaved["kept"])[step, :, :, 0]
        panel.imshow(weight, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set_title(f"Shaved to {shaved['fraction'].values[step]:.1%}")
    found = results["voxels"]["cluster_map"].sel(selection="uncorrected") > 0
    t = results["voxels"]["t"].where(found)[0, :, :, 0]
    panels[-1].imshow(t, cmap="RdBu_r", vmin=-t.max(), vmax=t.max())
    panels[-1].set_title("Voxelwise p < 0.001")
    for panel in panels:
        panel.set(xticks=[], yticks=[], facecolor="0.75")
    by_component, by_step = bottom.subplots(1, 2, sharey=True)
    forward = results["sweep"]["forward_error"][0, :10]
    by_component.plot(forward["component"], forward, "k.-")
    by_component.set(xlabel="Leading components", ylabel="Held-out error")
    by_step.semilogx(100 * shaved["fraction"], shaved["error"], "k.-")
    by_step.set(xlabel="Pixels kept, %", xlim=(130, 0.08))
    by_step.xaxis.set_major_formatter("{x:g}")
    return figure


if __name__ == "__main__":
    if len(sys.argv) != 2 or Path(sys.argv[1]).exists():
        sys.exit("Give the name of a new folder.")
    folder = Path(sys.argv[1])
    draw(run(write_study(folder))).savefig(folder / "disc_and_ring.png", dpi=90, bbox_inches="tight")
