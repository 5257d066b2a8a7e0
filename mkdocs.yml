site_name: mmkernel
site_description: Learn which mmWave base station a vehicle should use.
site_dir: out/site
use_directory_urls: false # so that the pages open from disk
exclude_docs: "*.py\n__pycache__/"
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
  - Fit a log:
      - Reading logs: logs.md
      - Guesses and repairs: guessing.md
      - Fitting: fitting.md
      - Predicting: predicting.md
      - Coverage maps: coverage.md
  - Run the bandit:
      - Your own loop: bandit.md
      - Warm starts: warm-start.md
      - The compact variant: compact.md
      - The aware variant: aware.md
      - Deploying: deployment.md
      - Replaying a log: replay.md
      - Other policies: policies.md
  - Reuse the kernel:
      - The kernel: kernel.md
      - Reusing a fit: reuse.md
  - Simulate:
      - Compare your own idea: compare.md
      - A city: simulation.md
      - Traffic: traffic.md
      - The channel: channel.md
      - A log as the channel: channel-log.md
      - Rays: rays.md
      - Sweeps: sweeps.md
      - Reinforcement learning: environments.md
  - Evidence:
      - Results: results.md
      - Studies of the bandits: studies.md
      - Accuracy of a fit: accuracy.md
      - Speed: speed.md
      - Running the experiments: experiments.md
      - Public data: data.md
      - Departures from the paper: paper.md
  - Reference:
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
