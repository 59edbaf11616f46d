# yaml-language-server: $schema=../docs/study.schema.json
title: "Caan et al. 2006: PCA/LDA and shaving, on simulated scans"
participants: data/participants.tsv
group: {column: diagnosis, patient: patient, control: control}
site: site

inputs:
  dwi: {kind: dwi, path: "data/{id}/dwi.nii.gz"}
space: {registration: demons, voxel_size: 3, smooth: 6}

analyses:
  main: {kind: classify, components: 13, decision_threshold: midpoint, splits: {folds: 5, repeats: 10}}
  # The paper shaves to 0.3% of its mask. Here that would be fewer voxels than `min_size`.
  shaved: {kind: shave, components: 13, decision_threshold: midpoint, min_size: 50, stop: 0.02}
  voxels: {kind: voxelwise, p_below: 0.001, min_size: 20}

output: out/caan_2006
