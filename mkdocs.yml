site_name: tmvt_jax
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [tools/site_pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  navigation_depth: 3
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: __all__
            filters: ["!^_", "!^tree_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
not_in_nav: examples/*
nav:
  - Home: index.md
  - tutorial.md
  - Recipes:
      - Tests and trials: testing.md
      - Probit and censored models: models.md
      - Learning and optimisation: learning.md
      - Rare events and fields: risk.md
      - Whole examples: examples/index.md
      - migrating.md
  - Reference:
      - arguments.md
      - probabilities.md
      - draws.md
      - likelihoods.md
      - gradients.md
      - fields.md
      - numpyro.md
      - tools.md
      - errors.md
      - speed.md
      - devices.md
      - api.md
  - How it works:
      - mathematics.md
      - benchmarks.md
      - contributing.md
      - glossary.md
