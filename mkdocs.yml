site_name: krylovqr
site_description: Block and s-step Krylov solvers on randomized Cholesky QR, for CPUs, GPUs and MPI
use_directory_urls: false  # so that site/index.html opens without a server

nav:
  - Home: index.md
  - install.md
  - getting-started.md
  - Solving:
      - solve.md
      - accuracy.md
      - gradients.md
      - recipes.md
      - solvers.md
      - preconditioners.md
      - multigrid.md
      - migrating.md
      - convergence.md
  - eigenpairs.md
  - least-squares.md
  - Data and tools:
      - command-line.md
      - files.md
      - gallery.md
  - Hardware:
      - gpu.md
      - mpi.md
      - performance.md
      - dashboard.md
  - api.md
  - For maintainers:
      - architecture.md
      - factorization.md
      - gpu-kernels.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
  palette:
    primary: blue grey

markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
