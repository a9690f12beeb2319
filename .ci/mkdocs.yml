site_name: jaxcd
docs_dir: ../docs
site_dir: ../build/site
theme:
  name: readthedocs
  highlightjs: true
nav:
  - index.md
  - modelling.md
  - constraints.md
  - recipes.md
  - solving.md
  - studies.md
  - expected-gap.md
  - files.md
  - theory.md
  - methods.md
  - samplers.md
  - devices.md
  - performance.md
  - reference.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: google
            filters: ["!^_", "!^tree_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
