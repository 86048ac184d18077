"""Import an optional dependency, or say how to install it."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the extra sebr-jax[{extra}]. "
            f'In a clone of sebr-jax, run: pip install ".[{extra}]"'
        ) from error
