site_name: torchbar
nav:
  - index.md
  - tutorial.md
  - weekly.md
  - How to:
      - data.md
      - fitting.md
      - spikes.md
      - counts.md
      - epidemics.md
      - background.md
      - choosing-p.md
      - recording.md
      - prediction.md
      - embedding.md
      - event-time.md
      - training.md
      - scaling.md
  - glossary.md
  - reference.md
  - How it works:
      - method.md
      - inference.md
      - counts-method.md
      - forecast-method.md
      - event-time-method.md
      - paper.md
      - benchmarks.md
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
