# yaml-language-server: $schema=../docs/study.schema.json
title: "Caan et al. 2007: pruning, on simulated scans"
participants: data/participants.tsv
group: {column: diagnosis, patient: patient, control: control}
site: site

inputs:
  dwi: {kind: dwi, path: "data/{id}/dwi.nii.gz"}
space: {registration: demons, voxel_size: 3, smooth: 6}

analyses:
  # The paper's `min_size` is 50, of smaller voxels.
  pruned: {kind: prune, components: 13, decision_threshold: midpoint, min_size: 15, threshold: 0.4}

output: out/caan_2007
