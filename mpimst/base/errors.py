"""The expected ways to fail. The ranks agree on one of these, and it is printed once."""

from mpimst.base.units import format_size, memory_option


class MpimstError(Exception):
    """A failure with a known cause, which the message names."""

    exit_code = 1


class InputError(MpimstError):
    """Bad arguments, a bad input file, or an output folder that cannot be used."""

    exit_code = 2


class BudgetError(MpimstError):
    """The memory budget is too small."""

    exit_code = 3


class StopError(MpimstError):
    """A signal asked the run to stop."""

    exit_code = 75


BY_EXIT_CODE = {error.exit_code: error for error in (MpimstError, InputError, BudgetError, StopError)}


def too_small(need: str, limit: int, enough: int, divisible: bool = True) -> BudgetError:
    """The refusal of a budget of `limit`, which names one of `enough`. `need` says what needs how much."""
    remedy = memory_option(enough) + ", or more ranks" * divisible
    return BudgetError(f"{need}, and the budget is {format_size(limit)}. Use {remedy}")
