site_name: Thalweg
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, absolute_links: warn, anchors: warn}

theme:
  name: material
  font: false # no request to another host
  features: [navigation.tabs, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions: [admonition, pymdownx.highlight, pymdownx.superfences]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guide/objectives.md
      - guide/spaces.md
      - guide/command.md
      - guide/searchers.md
      - guide/stopping.md
      - guide/checkpoints.md
      - guide/resuming.md
      - guide/revising.md
      - guide/related.md
      - guide/confirming.md
      - guide/fronts.md
      - guide/watching.md
      - guide/steering.md
      - guide/results.md
      - guide/gpus.md
      - guide/distributed.md
      - guide/clusters.md
  - Integrations:
      - integrations/trainers.md
      - integrations/optuna.md
      - integrations/hydra.md
      - integrations/ray-tune.md
      - integrations/wandb.md
      - integrations/scikit-learn.md
      - integrations/programs.md
  - Reference:
      - reference/api.md
      - reference/keys.md
      - reference/commands.md
      - reference/command-keys.md
      - reference/experiments.md
      - reference/spaces.md
      - reference/earlier-results.md
      - reference/trials.md
      - reference/checkpoints.md
      - reference/schedulers.md
      - reference/page.md
      - reference/run-folder.md
      - reference/journal.md
      - reference/hardware.md
      - reference/sweeper.md
      - reference/wandb.md
      - reference/program-output.md
  - Methods:
      - methods/auto.md
      - methods/scheduler.md
      - methods/related.md
      - methods/fronts.md
      - methods/searchers.md
      - methods/constraints.md
      - methods/references.md
  - Benchmarks:
      - benchmarks/searchers.md
      - benchmarks/related.md
      - benchmarks/stopping.md
      - benchmarks/fronts.md
      - benchmarks/main-job.md
      - benchmarks/papers.md
      - benchmarks/integrations.md
      - benchmarks/advice.md
      - benchmarks/platform.md
  - Contributing: contributing.md
