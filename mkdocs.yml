site_name: peerflow
site_description: Drug use in communities, as an ODE, a Gillespie process and people on a network.
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]
extra: { generator: false }

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: [index.md, tutorial.md, survey-study.md, gallery.md]
  - Write a model: [models.md, groups.md, files.md, calendar.md, suar.md, catalog.md]
  - Run it: [running.md, results.md, long-work.md]
  - Study chance: [extinction.md, comparing.md]
  - Use a network: [networks.md, experiments.md, pairs.md, ties.md, mesa.md]
  - Learn from data: [fitting.md, posterior.md, waves.md]
  - Analyse: [interventions.md, deterministic.md, sensitivity.md]
  - Look up: [reference.md, compatibility.md, api.md, examples.md, glossary.md, speed.md, architecture.md]
