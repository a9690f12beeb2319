site_name: jaxcd
docs_dir: ../docs
site_dir: ../build/site
theme:
  name: material
  font: false  # It would be fetched from the network.
  features: [content.code.copy, navigation.footer, navigation.sections]
nav:
  - Start: index.md
  - For researchers: [studies.md, expected-gap.md, methods.md, own-methods.md, rates.md, theory.md, comparing.md, files.md]
  - For engineers: [modelling.md, data.md, constraints.md, recipes.md, solving.md, layers.md]
  - For both: [compiling.md, precision.md, devices.md, performance.md]
  - How it works: [resampling.md, proofs.md, solver.md, kernel.md, architecture.md]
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
