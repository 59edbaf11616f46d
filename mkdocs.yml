# `uv run mkdocs build` writes the manual to build/site. It opens from the disk, and needs no network.
site_name: neurocohort
site_description: Case/control studies of brain MRI
site_dir: build/site

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site/tables.css]
extra:
  generator: false
  polyfills: [site/iframe-worker.js]

plugins:
  - offline
  - search:
      separator: '[\s\-–,.:;=/()\[\]{}"]+'
hooks: [docs/site/repository_links.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Overview: index.md
  - Tutorials:
      - tutorial.md
      - abide.md
  - How-to guides:
      - own-data.md
      - report.md
      - preprocessing.md
      - registration.md
      - quality.md
      - skeleton.md
      - regions.md
      - effect-sizes.md
      - effects.md
      - regression.md
      - biomarkers.md
      - segmentation.md
      - shape.md
      - predict.md
      - privacy.md
      - python.md
      - querying.md
      - cluster.md
      - development.md
  - Explanation:
      - reading-results.md
      - designs.md
      - methods.md
      - papers.md
      - comparison.md
      - limits.md
  - Reference:
      - commands.md
      - study-file.md
      - input-files.md
      - cluster-file.md
      - stores.md
      - api.md
      - benchmarks.md
      - glossary.md
      - references.md
