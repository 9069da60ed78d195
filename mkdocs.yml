site_name: xlmm
site_description: Mixed-model statistics for EEG, MEG, ECoG and pupil data
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages open from disk; only the search needs a server
exclude_docs: "*.py"
watch: [notebooks]
hooks: [website/notebooks.py, website/api.py, website/pages.py]
extra:
  execute: !ENV [XLMM_EXECUTE, true]
  generator: false
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight, toc.follow]

markdown_extensions:
  - attr_list
  - def_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # GitHub's anchors

nav:
  - Start:
      - A first result: index.md
      - Which method?: choosing.md
      - Coming from MNE, FieldTrip, LIMO or lmeEEG: coming-from.md
      - Tutorials:
          - From real data to a finished result: notebooks/00_photometry.md
          - Quick start with EEG: notebooks/01_quick_start.md
          - From a folder of EEG files to a report: notebooks/05_own_files.md
          - Why items and slopes matter: notebooks/03_items_and_slopes.md
          - Time-frequency power: notebooks/04_time_frequency.md
          - How many subjects and items?: notebooks/06_power.md
          - Intracranial data: notebooks/07_intracranial.md
          - Baselines and gaze as covariates: notebooks/10_covariates.md
          - Overlapping responses: notebooks/11_overlap.md
          - Source space: notebooks/12_source_space.md
          - A region of interest: notebooks/09_roi.md
          - lmeEEG, step by step: notebooks/02_lmeeeg.md
          - MELD: notebooks/08_meld.md
  - Tasks:
      - Get data in:
          - Read your files: files.md
          - Correct for overlap: overlap.md
          - Analyse source estimates: sources.md
          - Use the command line: command-line.md
          - Work with large data: large-data.md
      - Model and test:
          - Write formulas and contrasts: lme4.md
          - Model bursts and counts: glmm.md
          - Weight noisy trials: weights.md
          - Use baselines and other varying predictors: covariates.md
          - Choose a correction: corrections.md
          - Set neighbours: adjacency.md
      - Report:
          - Say how large, and in whom: estimates.md
          - Say when: latency.md
          - Draw figures: figures.md
      - Other analyses:
          - Two-stage test: two-stage.md
          - Intracranial clusters and the multi-step analysis: cbpt.md
          - Regions of interest: roi.md
          - MELD: meld.md
      - Plan a study:
          - Simulation and power: simulation.md
  - Reference:
      - Functions and classes:
          - All names: api.md
          - api/xlmm.md
          - api/xlmm.plot.md
          - api/xlmm.sim.md
          - api/xlmm.datasets.md
      - Method and evidence:
          - method.md
          - limits.md
          - validation.md
          - performance.md
          - papers.md
          - references.md
      - Internals:
          - format.md
          - architecture.md
          - solver.md
