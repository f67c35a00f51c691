site_name: iqa_jax
site_description: No-reference image quality assessment in JAX and Flax
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the reader's own fonts, so that no page asks another host for anything
  icon:
    logo: material/image-search
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light colours }
extra_css: [site/style.css]

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences

hooks: [docs/site/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

# The hooks make index.md, changelog.md and contributing.md from the files in the repository's
# root, and append the reference.
nav:
  - Home: index.md
  - Scoring:
      - scoring.md
      - models.md
      - images.md
      - filtering.md
      - comparing.md
      - pytorch.md
  - Training:
      - training.md
      - ratings.md
      - adapting.md
      - data.md
      - evaluation.md
      - backbones.md
      - converting.md
      - studies.md
      - clusters.md
  - Library:
      - library.md
      - tutorials/own_loop.md
      - tutorials/own_method.md
      - extending.md
  - Methods:
      - methods/gcn_mapper.md
      - methods/rich_iqa.md
      - methods/graph_iqa.md
      - methods/dfss.md
      - methods/dcq.md
      - methods/baselines.md
      - methods/ridge.md
      - methods/guard.md
      - methods/blend.md
  - Measurements:
      - results.md
      - performance.md
  - Project:
      - changelog.md
      - contributing.md
      - architecture.md
