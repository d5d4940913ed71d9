"""What the user is told when the input is at fault."""


class InputError(Exception):
    """Bad input. The message names the file or key and the cause, and is shown without a traceback."""


class DataWarning(UserWarning):
    """The work went on, but something about the data has to be known before its result is used."""
