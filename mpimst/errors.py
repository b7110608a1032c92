"""The expected ways to fail. The ranks agree on one of these, and it is printed once."""


class MpimstError(Exception):
    """A failure with a known cause, which the message names."""

    exit_code = 1


class InputError(MpimstError):
    """Bad arguments, a bad input file, or an output folder that cannot be used."""

    exit_code = 2


class BudgetError(MpimstError):
    """The memory budget is too small."""

    exit_code = 3
