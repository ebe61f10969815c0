site_name: gmm_jax
site_description: Gradient Methods with Memory for JAX
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, examples, gmm_jax]

theme:
  name: material
  font: false # the default fonts come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            filters: public
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list

nav:
  - Overview: index.md
  - Start:
      - Tutorial: tutorial.md
      - Which method and which term: choosing.md
      - Moving from other solvers: migration.md
      - Examples: examples.md
  - Use:
      - Options of solve: guide.md
      - Least squares and curve fits: least-squares.md
      - Constraints: constraints.md
      - Training loops: training.md
      - Transformations: transformations.md
      - After a fit: after-a-fit.md
      - Statuses: statuses.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - API: api.md
      - The method: method.md
      - How constraints are met: constraint-methods.md
      - Benchmarks: benchmarks.md
      - Results:
          - results/timing.md
          - results/calls.md
          - results/hard.md
          - results/endings.md
          - results/families.md
          - results/cutest.md
          - results/least_squares.md
          - results/terms.md
          - results/constrained.md
          - results/hock_schittkowski.md
          - results/trajectories.md
          - results/weight.md
          - results/edits.md
          - results/scaling.md
          - results/ablation.md
          - results/stochastic.md
          - results/accelerated.md
          - results/tables.md
      - Citing: citing.md
      - Contributing: contributing.md
