site_name: torchcal
site_description: Calibrate a flood model from a few fine runs, many coarse ones and what was seen
use_directory_urls: false  # so that the built pages also open as files
exclude_docs: "*.py"

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  palette: {primary: blue}
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [wide.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false  # docs/reference.md names those that are public
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - glossary.md
  - How to:
      - how-to/hec-ras.md
      - lisflood.md
      - how-to/satellite.md
      - how-to/cluster.md
      - how-to/another-event.md
  - Your inputs:
      - init.md
      - study.md
      - simulation.md
      - observations.md
      - agencies.md
      - files.md
      - meshes.md
  - From runs to maps:
      - emulators.md
      - validation.md
      - calibration.md
      - projection.md
      - report.md
      - large.md
  - Other tasks:
      - floods.md
      - matching.md
      - sensitivity.md
      - upskilling.md
      - inversion.md
      - extending.md
  - Reference:
      - commands.md
      - models.md
      - api.md
      - reference.md
      - method.md
      - flood-example.md
      - papers.md
      - development.md
  - Benchmarks:
      - The cases: benchmarks/index.md
      - Calibration: benchmarks/calibration.md
      - Emulators: benchmarks/emulators.md
      - Speed and size: benchmarks/speed.md
      - Upskilling: benchmarks/upskilling.md
      - Inverse networks: benchmarks/inversion.md
      - Simulators: benchmarks/simulators.md
