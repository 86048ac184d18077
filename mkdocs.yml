site_name: sebr-jax
site_description: Semiparametric Bayesian regression in JAX
strict: true
# With these two settings, the site also opens from files and asks no other host for anything.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: blue grey
extra_css: [site.css]

hooks: [tools/site_pages.py]
watch: [README.md, CONTRIBUTING.md, examples, sebr_jax]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            line_length: 88
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# tools/site_pages.py makes index.md, contributing.md, examples.md and the reference.
nav:
  - Home: index.md
  - Tutorials:
      - A skewed cost with zeros: tutorials/cost.md
      - Grouped and curved data: tutorials/growth.md
      - Censored times: tutorials/survival.md
      - A trial with an ordinal outcome: tutorials/trial.md
      - A nonlinear model in NumPyro: tutorials/ozone.md
      - Thousands of data sets: tutorials/batch.md
      - Thousands of genes: tutorials/genes.md
      - A simulation study: tutorials/study.md
  - Manual:
      - choosing.md
      - models.md
      - priors.md
      - numpyro.md
      - additive.md
      - censoring.md
      - strata.md
      - interface.md
      - predictions.md
      - effects.md
      - screens.md
      - batches.md
      - jax.md
      - r-users.md
      - upgrading.md
      - examples.md
  - Reference:
      - reference/frames.md
      - reference/samplers.md
      - reference/fits.md
      - reference/plots.md
      - reference/scores.md
      - reference/baselines.md
      - reference/sklearn.md
      - reference/other.md
  - Background:
      - method.md
      - validation.md
      - paper.md
      - performance.md
      - reproduction.md
      - architecture.md
      - contributing.md
