site_name: jaxcd
docs_dir: ../docs
site_dir: ../build/site
theme:
  name: material
  font: false  # It would be fetched from the network.
  features: [content.code.copy, navigation.footer, navigation.sections]
nav:
  - Getting started:
      - Install and try: index.md
      - modelling.md
      - solving.md
      - studies.md
  - Guides:
      - data.md
      - constraints.md
      - recipes.md
      - solve as a layer: layers.md
      - expected-gap.md
      - rates.md
      - methods.md
      - samplers.md
      - files.md
      - devices.md
  - Explanation:
      - theory.md
      - proofs.md
      - How solve works: solver.md
      - resampling.md
      - performance.md
      - kernel.md
      - architecture.md
  - Reference:
      - terms.md
      - All names: reference/index.md
      - reference/problems.md
      - reference/solving.md
      - reference/studies.md
      - reference/results.md
      - reference/methods.md
      - reference/costs.md
      - reference/penalties.md
      - reference/samplers.md
      - reference/theory.md
      - reference/plot.md
      - reference/datasets.md
      - reference/format.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.betterem:
      smart_enable: all  # The star of f* then starts no emphasis.
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
hooks: [formulas.py]
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_section_style: list
            docstring_style: google
            filters: ["!^_", "!^tree_"]
            inherited_members: true
            line_length: 72
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            show_symbol_type_toc: true
