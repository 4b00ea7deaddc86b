site_name: jaxvbs
site_description: A Kalman smoother for people who do not know their noise.
site_dir: output/site
use_directory_urls: false
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.follow]
extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_", "!^tree_", "!^of$"]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guide:
      - interface.md
      - peers.md
      - studies.md
      - layer.md
      - noise-models.md
      - volatility.md
      - evidence.md
      - custom-noise.md
      - nonlinear.md
      - continuous.md
      - structural.md
      - live.md
      - saving.md
      - auto.md
      - command.md
      - files.md
      - examples.md
  - Reference:
      - reference/models.md
      - reference/noise.md
      - reference/smoothing.md
      - reference/tools.md
  - Background:
      - method.md
      - training.md
      - accuracy.md
      - performance.md
      - gpu.md
      - limits.md
      - architecture.md
