site_name: ads-gym
site_description: Gymnasium environments for online ad allocation
exclude_docs: "*.py*"
hooks: [docs/hooks.py]
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
watch: [README.md, CONTRIBUTING.md]

theme:
  name: material
  font: false # web fonts would need a network
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette: { primary: blue grey }
extra_css: [style.css]
extra:
  polyfills: [assets/iframe-worker-stand-in.js] # written by docs/hooks.py

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - offline # so the site and its search work from a folder, with no server
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            heading_level: 3
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Home: index.md
  - Installing: installing.md
  - Tutorials:
      - Train your own agent: tutorial-agent.md
      - Check a rule against the bound: tutorial-bounds.md
  - Manual:
      - Environments: environments.md
      - Wrappers and variants: wrappers.md
      - Markets: markets.md
      - Scoring an agent: evaluation.md
      - Agents and training: training.md
      - The benchmark: leaderboard.md
      - The cold-start problem: cold-start.md
      - Bounds and floors: theory.md
      - Results: results.md
  - Your data:
      - Pace the campaigns in your export: walkthrough.md
      - Importing your data: importing.md
  - Reference:
      - Glossary: glossary.md
      - API: api.md
      - Architecture: architecture.md
      - The plain simulator: reference.md
      - Contributing: contributing.md
  - Appendix:
      - Proofs: appendix/proofs.md
      - Leaderboard tables: appendix/leaderboard-tables.md
      - Further measurements: appendix/measurements.md
      - Data sources: appendix/data-sources.md
