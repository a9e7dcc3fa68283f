site_name: latentda
site_dir: outputs/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [scripts/manual.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [scripts/manual.py:JointNames, scripts/manual.py:Settings]
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

extra_css: [wide.css]
nav:
  - index.md
  - Tutorials: [tutorials/paper.md, tutorials/xarray_in_and_out.md, tutorials/calibration.md, tutorials/own_network.md]
  - How to:
      - filters.md
      - own-files.md
      - observations.md
      - errors.md
      - covariance.md
      - few-members.md
      - large-states.md
      - own-model.md
      - own-network.md
      - external.md
      - forecasts.md
      - calibration.md
      - cice.md
      - nextsim.md
      - sweeps.md
  - Method and evidence: [method.md, results.md, claims.md, sea-ice.md, benchmarks.md]
  - Reference: [python.md, api.md, configuration.md, reference.md, formats.md, glossary.md, bibliography.md]
  - Project: [upgrading.md, architecture.md, contributing.md]
