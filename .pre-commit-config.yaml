# The hooks use the tools that `make lint` installs, so they agree with it.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: import-linter
        name: order of imports
        entry: .venv/bin/lint-imports --no-cache
        language: system
        files: ^bayescop/
        pass_filenames: false
