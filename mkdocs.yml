site_name: bayescop
site_description: Factor copulas as PyMC distributions
site_dir: build/site
exclude_docs: "*.py*"
hooks: [docs/build.py]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^(rv_op|rv_type|support_point|logp|logcdf|icdf)$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Start here: index.md
      - coming-from.md
      - changelog.md
  - Tutorials:
      - Stocks: notebooks/1-stocks.md
      - Floods: notebooks/2-floods.md
      - A survey: notebooks/3-survey.md
      - An inner mapping: notebooks/4-inner-mapping.md
      - notebooks/5-how-many-factors.md
      - Your own model: notebooks/6-your-own-model.md
      - Covariates: notebooks/7-covariates.md
  - How to: [data.md, covariates.md, choosing.md, fitting.md, checks.md, risk.md, floods.md, pymc.md, sharing.md]
  - Models: [families.md, structures.md, inner-copulas.md, structure-analysis.md]
  - Methods and evidence: [calibration.md, engine.md, quadrature.md, performance.md, papers.md, bibliography.md]
  - Reference:
      - methods.md
      - reference/copulas.md
      - reference/fitting.md
      - reference/checks-and-risk.md
  - Developers: [contributing.md, architecture.md]
