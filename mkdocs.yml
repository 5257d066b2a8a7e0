site_name: mmkernel
site_description: Learn which mmWave base station a vehicle should use.
site_dir: out/site
use_directory_urls: false # so that the pages open from disk
exclude_docs: "*.py\n__pycache__/\ntables/"
hooks: [docs/hooks.py]
watch: [README.md, mmkernel]

theme:
  name: readthedocs
  highlightjs: false # it would load from the network
  navigation_depth: 3
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - The ideas and their words: concepts.md
      - Upgrading: upgrading.md
  - Model a log:
      - Read it: logs.md
      - Fit it: fitting.md
      - Predict and map coverage: coverage.md
      - Use the kernel in other models: kernel.md
  - Run the bandit:
      - Your own loop: bandit.md
      - Choose a variant: variants.md
      - Use measurements: measurements.md
      - Start from a log: warm-start.md
      - Deploy: deployment.md
  - Compare policies:
      - On a log: replay.md
      - In a city: simulation.md
      - Your own idea: compare.md
      - Reinforcement learning: environments.md
  - Evidence:
      - Results: results.md
      - The paper and its claims: paper.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - Running the experiments: experiments.md
      - Public data: data.md
  - Reference:
      - Policies: policies.md
      - The radio channel: channel.md
      - Architecture: architecture.md
      - Stored formats: formats.md
      - Commands: reference/commands.md
      - Policy options: reference/options.md
  - Python reference:
      - Kernels: reference/kernels.md
      - Posteriors: reference/gp.md
      - Logs and replay: reference/logs.md
      - Fitting and coverage: reference/fitting.md
      - Bandits: reference/bandit.md
      - Simulation and sweeps: reference/sim.md
      - Errors: reference/errors.md
