"""Starting another Python interpreter on a module of ours."""

import sys
from pathlib import Path


def python_command(module: str, *arguments: object) -> list[str]:
    """Calls a module's `main` in a new interpreter that no file in the working folder can shadow."""
    home = str(Path(__file__).parents[1])
    code = f"import sys; sys.path.append({home!r}); from {module} import main; main(*{arguments!r})"
    return [sys.executable, "-P", "-c", code]
