# yaml-language-server: $schema=../docs/study.schema.json
title: "Ardekani et al. 2011: Fisher's classifier on FA and MD, on simulated scans"
participants: data/participants.tsv
group: {column: diagnosis, patient: patient, control: control}
site: site

inputs:
  dwi: {kind: dwi, path: "data/{id}/dwi.nii.gz", fit: ols}
  # The simulated brains have no skull, and are evenly lit.
  t1: {kind: t1, path: "data/{id}/T1w.nii.gz", extract_brain: false, correct_bias: false}
  t2: {kind: t2, path: "data/{id}/T2w.nii.gz", extract_brain: false, correct_bias: false}
space: {voxel_size: 4}
mask: {measure: t1, above: 0.5}     # the whole brain

analyses:
  main:
    kind: classify
    measures: [fa, md]
    standardize: pooled
    components: {t_test: 0.5}
    decision_threshold: midpoint
    splits: {train: 0.5, count: 100}
    control_measures: [t1]
    permutations: 100

output: out/ardekani_2011
