# The tools come from the development environment (pip install -e ".[dev]"), so they are the ones that CI runs.
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: ruff check --fix, language: system, types_or: [python, pyi] }
      - { id: ruff-format, name: ruff format, entry: ruff format, language: system, types_or: [python, pyi] }
      - { id: mypy, name: mypy, entry: mypy, language: system, types_or: [python, pyi], pass_filenames: false }
      - { id: layers, name: import layers, entry: lint-imports, language: system, types: [python], pass_filenames: false }
