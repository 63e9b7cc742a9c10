site_name: unrolled-prox
site_description: Exact and unrolled proximal solvers that restore images and volumes
strict: true
theme:
  name: readthedocs
  navigation_depth: 2
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - Restoring:
      - restore.md
      - psfs.md
      - measurements.md
      - command-line.md
      - files.md
      - microscopy.md
      - astronomy.md
      - photographs.md
  - Solving and learning:
      - solvers.md
      - unrolling.md
      - training.md
      - pipelines.md
      - extending.md
  - Reference:
      - glossary.md
      - api.md
      - model-card.md
      - benchmarks.md
      - papers.md
      - architecture.md
