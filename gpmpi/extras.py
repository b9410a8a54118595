"""Packages that only some uses need."""

from __future__ import annotations

import importlib
from types import ModuleType

from gpmpi.errors import RunError


def import_extra(package: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        state = "is not installed" if error.name == package else f"cannot be imported ({error})"
        raise RunError(
            f'{purpose} needs {package}, which {state}. Run `pip install ".[{extra}]"` in the folder of '
            f"gpmpi's source, or `pip install {package}` anywhere."
        ) from error
