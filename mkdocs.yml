site_name: jaxmt
site_description: Functions on the whole real line, in JAX
use_directory_urls: false  # so that the built pages also open from disk
exclude_docs: tools/
hooks: [docs/tools/pages.py]
watch: [README.md, CHANGELOG.md, jaxmt, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # GitHub's anchors, which keep Greek letters.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            line_length: 96
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - Tasks:
      - training.md
      - devices.md
      - measured.md
      - formula.md
      - equations.md
      - dimensions.md
      - notebooks.md
  - Guides:
      - choosing.md
      - accuracy.md
      - changelog.md
  - Look-up:
      - api.md
      - rules.md
      - weights.md
      - conventions.md
      - methods.md
      - performance.md
  - Contributing:
      - extending.md
      - developing.md
