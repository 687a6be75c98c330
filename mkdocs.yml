site_name: torch_stiefel
site_description: Orthonormal matrices in PyTorch and Pyro
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Installing: install.md
  - Tutorials:
      - A network: tutorial-network.md
      - A table: tutorial-table.md
      - A model of your own: tutorial-model.md
      - A layer: tutorial-layer.md
  - Pyro models: pyro-models.md
  - Fast models: fast-models.md
  - Layers: layers.md
  - Training stacks: training-stacks.md
  - Distributions: distributions.md
  - Variational inference: variational-inference.md
  - Ready models: ready-models.md
  - Networks: networks.md
  - Principal components: pca.md
  - Orientation statistics: orientation-statistics.md
  - Results and pictures: results.md
  - Choosing a map, mending a fit: choosing-a-map.md
  - GPUs and many machines: gpus.md
  - Examples: examples.md
  - Coming from other tools: migrating.md
  - Mathematics: mathematics.md
  - Performance: performance.md
  - The five papers: papers.md
  - Architecture: architecture.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            inherited_members: [fit]
