# The hooks use the tools that `make install` has pinned. Turn them on with `.venv/bin/pre-commit install`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, pyi, jupyter]
      - id: import-linter
        name: imports between packages
        entry: .venv/bin/lint-imports
        language: system
        types: [python]
        pass_filenames: false
