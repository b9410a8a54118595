"""The two ways in which gpmpi refuses or fails. Each carries one whole message for the user."""


class InputError(ValueError):
    """A job, option or file that cannot be used as given. The command's exit status is 2."""


class RunError(RuntimeError):
    """Sound input that could not be carried out here. The command's exit status is 1."""
