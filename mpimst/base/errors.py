"""The expected ways to fail. The ranks agree on one of these, and it is printed once."""

from mpimst.base.units import format_size, memory_option


class MpimstError(Exception):
    """A failure with a known cause, which the message names. It is the base of mpimst's other errors.

    Examples
    --------
    >>> import mpimst
    >>> try:
    ...     mpimst.solve([])
    ... except mpimst.MpimstError as error:
    ...     print(error)
    the points have no rows
    """

    exit_code = 1


class InputError(MpimstError):
    """Bad arguments or points, a bad input file, or a result folder that cannot be used.

    Examples
    --------
    >>> import mpimst
    >>> try:
    ...     mpimst.solve([[0, 0], [1, float("nan")]])
    ... except mpimst.InputError as error:
    ...     print(error)
    the points' row 1, column 1 is NaN
    """

    exit_code = 2


class BudgetError(MpimstError):
    """The memory budget is too small. The message names one that works.

    Examples
    --------
    >>> import mpimst
    >>> try:
    ...     mpimst.solve([[0, 0], [3, 4]], memory="1M")
    ... except mpimst.BudgetError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    stage ... needs ..., and the budget is 1.0 MiB. Use --memory ...
    """

    exit_code = 3


class StopError(MpimstError):
    """A signal asked the run to stop."""

    exit_code = 75


BY_EXIT_CODE = {error.exit_code: error for error in (MpimstError, InputError, BudgetError, StopError)}


def too_small(
    need: str, limit: int, enough: int, divisible: bool = True, with_scratch: int | None = None
) -> BudgetError:
    """The refusal of a budget of `limit`, which names one of `enough`. `need` says what needs how much.

    with_scratch: the budget that would do with scratch files.
    """
    remedy = memory_option(enough)
    if divisible:
        remedy += ", or more ranks"
    if with_scratch is not None and memory_option(with_scratch) != memory_option(enough) and with_scratch < enough:
        remedy += f", or --scratch DIR with {memory_option(with_scratch)}"
    return BudgetError(f"{need}, and the budget is {format_size(limit)}. Use {remedy}")
