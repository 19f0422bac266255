site_name: dqlm-jax
site_description: Quantiles that move over time
site_dir: out/site
strict: true
use_directory_urls: false
exclude_docs: |
  tools/
hooks: [docs/tools/home.py]
watch: [README.md, dqlm_jax]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  absolute_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/arguments.py]
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Concepts: concepts.md
  - Tutorials:
      - Heatwaves on a grid: tutorials/heatwaves.md
      - Demand for many products: tutorials/demand.md
      - Value at risk: tutorials/value-at-risk.md
      - NumPyro and optax: tutorials/numpyro-optax.md
  - Manual:
      - Forecasts: forecasts.md
      - Thresholds and events: thresholds.md
      - Models: models.md
      - Calendars and regressors: effects.md
      - Methods: methods.md
      - Backtests and calibration: calibration.md
      - Panels and devices: panels.md
      - Related series: related.md
      - Change points: changepoints.md
      - Pure JAX: jax.md
      - Commands: commands.md
      - Reading files: reading.md
      - Input and saved fits: files.md
      - From R: exdqlm.md
  - Reference:
      - Overview: reference.md
      - Fitting: api/fitting.md
      - Components: api/components.md
      - Evaluation: api/evaluation.md
      - Many series: api/many.md
      - Change points: api/changepoints.md
      - JAX and NumPyro: api/jax.md
      - Data: api/data.md
  - About:
      - Benchmarks: benchmarks.md
      - The papers: papers.md
      - Data and literature: data.md
      - Architecture: architecture.md
