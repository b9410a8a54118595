"""How gpmpi refuses or fails. Each error carries one whole message for the user."""

from __future__ import annotations

import importlib
from types import ModuleType

FAILED, BAD_INPUT, STOPPED_EARLY = 1, 2, 75  # exit statuses; the last is of a run that can be resumed


class InputError(ValueError):
    """A job, option or file that cannot be used as given. The command's exit status is 2."""


class LoneRank(InputError):
    """A process does not see the others of its launch, and the first one may not know that there are any."""


class RunError(RuntimeError):
    """Sound input that could not be carried out here. The command's exit status is 1."""


class Refusal(ValueError):
    """The cause of an InputError. It learns its place in the job on the way out."""


def import_extra(package: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        state = "is not installed" if error.name == package else f"cannot be imported ({error})"
        raise RunError(
            f'{purpose} needs {package}, which {state}. Run `pip install ".[{extra}]"` in the folder of '
            f"gpmpi's source, or `pip install {package}` anywhere."
        ) from error
