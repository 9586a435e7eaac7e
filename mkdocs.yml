site_name: keras-drgp
strict: true
validation: {anchors: warn, omitted_files: warn}
theme: {name: readthedocs, highlightjs: false}
nav:
  - index.md
  - Layers: [layers.md, choosing.md, single-layers.md]
  - Fit a log: [fitting.md, files.md, command-line.md, scale.md]
  - Judge the fit: [uncertainty.md, recipe.md, benchmarks.md, alternatives.md, records.md]
  - Put it in service: [service.md, control.md, serving.md]
  - The paper: [paper.md, maths.md]
  - Look up: [reference.md, troubleshooting.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
