site_name: torch_anchor
site_description: Anchored minimax optimizers for PyTorch
use_directory_urls: false # so that site/index.html also works without a server
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, toc.integrate]

markdown_extensions:
  - pymdownx.betterem: { smart_enable: all } # z* is no emphasis
  - pymdownx.highlight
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
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 96
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Guides:
      - Your own GAN: guides/your-gan.md
      - Without an edit: guides/launcher.md
      - Diagnosing a run: guides/monitor.md
      - Training stacks: guides/stacks.md
      - The example trainer: guides/trainer.md
      - Solving a game: guides/solving.md
      - The paper's methods and SaddleOperator: guides/paper.md
      - Studying a method: guides/research.md
      - Adding a method: guides/extending.md
  - Results:
      - GANs: results/gans.md
      - Monitor: results/monitor.md
      - Cost: results/cost.md
      - Solver: results/solver.md
      - The paper: results/paper.md
  - Reference:
      - Terms: reference/terms.md
      - Optimizers: reference/optimizers.md
      - Training tools: reference/tools.md
      - solve and constraints: reference/solve.md
      - Games: reference/games.md
      - Research tools: reference/research.md
      - Rules and guarantees: reference/methods.md
      - The proof: reference/proof.md
      - Inside the solver: reference/solver.md
      - Checkpoint formats: reference/formats.md
      - Sources: reference/sources.md
