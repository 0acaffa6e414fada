site_name: lsketch
site_description: Learn sparse sketching matrices from data, in JAX.
use_directory_urls: false # the site then also opens from the disk

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.indexes, content.code.copy]

extra_css: [style.css]
hooks: [docs/formulas.py, docs/sources.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            merge_init_into_class: true
            show_source: false
            members_order: source
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_", "!^tree_"]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Overview: index.md
  - Guide:
      - guide/choosing.md
      - guide/svd.md
      - guide/jobs.md
      - guide/sequences.md
      - guide/python.md
      - guide/command.md
      - guide/files.md
      - guide/tables.md
      - guide/estimators.md
      - guide/streaming.md
      - guide/columns.md
      - guide/input.md
      - guide/clusters.md
  - Experiments:
      - guide/experiments.md
      - guide/reproducing.md
      - guide/benchmark.md
  - Results:
      - results/index.md
      - results/sequences.md
      - results/svd.md
      - results/solvers.md
      - results/low-rank.md
      - results/placement.md
      - results/regression.md
      - results/streams.md
  - Reference:
      - reference/index.md
      - reference/decomposition.md
      - reference/sketches.md
      - reference/adaptive.md
      - reference/solvers.md
      - reference/learn.md
      - reference/stream.md
      - reference/columns.md
      - reference/io.md
      - reference/metrics.md
      - reference/estimators.md
      - reference/nn.md
      - reference/distributed.md
      - reference/file-format.md
  - Explanation:
      - explanation/method.md
      - explanation/svd.md
      - explanation/sequences.md
      - explanation/learning.md
      - explanation/regression.md
      - explanation/papers.md
  - Contributing: contributing.md
