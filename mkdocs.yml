site_name: jaxstoch
use_directory_urls: false # So that the site can be read from disk.

# Adds the README, the benchmarks, the examples and the API reference, and orders the pages.
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, benchmarks, examples, jaxstoch]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy]

markdown_extensions:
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
            docstring_section_style: list
            # Settings are dataclass fields that `Node` makes at run time, unseen by the parser.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            group_by_category: false
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_toc_entry: false
            show_source: false
