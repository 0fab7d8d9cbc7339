site_name: gpu_sparse
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, pymdownx.snippets]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - Start here: index.md
  - choosing.md
  - Guides:
      - guides/traffic.md
      - guides/compare.md
      - guides/history.md
      - guides/monitor.md
      - guides/tables.md
      - guides/gpu.md
      - guides/cluster.md
      - guides/adversary.md
  - Explanation: [topk.md, how-it-works.md, guarantees.md, performance.md, related.md, algorithm.md, proof.md]
  - Reference:
      - command.md
      - input.md
      - history.md
      - api.md
      - reference.md
      - schemes.md
      - format.md
      - glossary.md
      - Changelog: changelog.md
  - For contributors: [architecture.md, cuda.md, torch.md]
