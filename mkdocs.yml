site_name: peerflow
site_description: Drug use in communities, as an ODE, a stochastic process and an agent-based model on a network.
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
extra:
  generator: false
  polyfills: [iframe-worker.js]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search:
      # Split words at punctuation too, so that "(MCMC)" is found.
      separator: '[\s\-,:;!?=\[\](){}"/]+|\.(?!\d)|&\w+;'
  - offline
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
  - Start: [Overview: index.md, Installation: install.md, tutorial.md, notebooks.md, survey-study.md, tennessee.md, gallery.md]
  - Write a model: [models.md, groups.md, files.md, calendar.md, suar.md, catalog.md]
  - Run it: [running.md, results.md, long-work.md]
  - Stochastic dynamics: [extinction.md, towns.md, comparing.md]
  - Use a network: [networks.md, experiments.md, pairs.md, ties.md, mesa.md]
  - Fit to data: [fitting.md, posterior.md, communities.md, drift.md, checking.md, waves.md]
  - Analyse: [interventions.md, deterministic.md, sensitivity.md]
  - Look up: [reference.md, compatibility.md, api.md, examples.md, glossary.md, speed.md, architecture.md]
