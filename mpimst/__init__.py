"""Minimum spanning tree, Euler tour and travelling-salesman tour of high-dimensional points, over MPI.

The public surface is the command line, the result folder, the names in `__all__`, and the estimators
`AverageLinkage`, `HDBSCAN` and `KNeighborsTransformer`. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mpimst.base.errors import BudgetError, InputError, MpimstError

__version__ = "0.1.0"
__all__ = ["BudgetError", "InputError", "MpimstError", "Result", "__version__", "deduplicate", "load", "solve"]
# The estimators are public too. They are not in `__all__`, since `import *` must work without scikit-learn.
_MODULE_OF = {
    "Result": "result",
    "deduplicate": "deduplicate",
    "load": "result",
    "solve": "solve",
    "AverageLinkage": "estimators",
    "HDBSCAN": "estimators",
    "KNeighborsTransformer": "transformer",
}

if TYPE_CHECKING:
    from mpimst.api.deduplicate import deduplicate
    from mpimst.api.estimators import HDBSCAN as HDBSCAN
    from mpimst.api.estimators import AverageLinkage as AverageLinkage
    from mpimst.api.result import Result, load
    from mpimst.api.solve import solve
    from mpimst.api.transformer import KNeighborsTransformer as KNeighborsTransformer
else:  # nothing here may import NumPy: the command line has to set the BLAS threads first

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'mpimst' has no attribute {name!r}")
        return getattr(import_module(f"mpimst.api.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
