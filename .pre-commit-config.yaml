# The quick checks of .ci/run. Its tools come from `pip install -e ".[dev]"` in the active
# environment, so their versions stand in pyproject.toml alone.

# Stored files never change.
exclude: ^tests/release/version1/

repos:
  - repo: https://github.com/pre-commit/pre-commit-hooks
    rev: v6.0.0
    hooks:
      - id: check-added-large-files
      - id: check-case-conflict
      - id: check-merge-conflict
      - id: check-toml
      - id: check-yaml
      - id: debug-statements
      - id: end-of-file-fixer
      - id: trailing-whitespace

  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --show-fixes
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types_or: [python, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^hepposition/.*\.py$
        pass_filenames: false
      - id: import-linter
        name: import rules
        entry: lint-imports
        language: system
        files: ^hepposition/.*\.py$
        pass_filenames: false
      - id: private-names
        name: private names
        entry: python checks/private_names.py
        language: system
        types: [python]
        pass_filenames: false
