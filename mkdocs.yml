site_name: jaxepi
site_description: Compartmental epidemic models in JAX
strict: true
use_directory_urls: false  # so that site/index.html opens from disk

theme:
  name: material
  font: false  # the site loads nothing from another host
  icon:
    logo: material/chart-bell-curve
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
      toggle: {icon: material/weather-night, name: Switch to dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: {icon: material/weather-sunny, name: Switch to light mode}
extra_css: [style.css]

nav:
  - Home: index.md
  - Other tools: alternatives.md
  - Tutorials:
      - tutorials/forecast.md
      - tutorials/stability.md
      - tutorials/scenarios.md
      - tutorials/chance.md
  - Models:
      - models.md
      - model-files.md
      - schedules.md
      - events.md
      - groups.md
      - sbml.md
      - catalogue.md
      - published.md
  - Running:
      - simulating.md
      - sweeps.md
      - stochastic.md
      - clusters.md
  - Data and inference:
      - data.md
      - fitting.md
      - uncertainty.md
      - surveillance.md
      - forecasting.md
      - particle-filters.md
  - Analysis and control:
      - analysis.md
      - bifurcations.md
      - seasons.md
      - control.md
  - Reference:
      - api.md  # hooks/reference.py adds a page for each row of its table
      - commands.md
      - formats.md
  - Project:
      - performance.md
      - architecture.md
      - contributing.md
      - changelog.md

exclude_docs: /hooks/
not_in_nav: /source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/hooks/tutorials.py
  - docs/hooks/reference.py
  - docs/hooks/repository.py
  - docs/hooks/mathematics.py

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
