"""The exceptions that phess raises on purpose, and a helper for their messages."""

import difflib
import importlib
import resource
from collections.abc import Iterable
from typing import Any

_PETSC_OUT_OF_MEMORY = 55


class InputError(ValueError):
    """The problem, an option or a file cannot be used. Raised on every rank."""


class SolveError(RuntimeError):
    """The solve gave no converged, admissible solution. `report` describes the run. Raised on every rank."""

    def __init__(self, message: str, report: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.report = report or {}


class Interrupted(SolveError):
    """A signal stopped the solve."""


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that suggests the closest known word, or nothing."""
    matches = difflib.get_close_matches(str(word).lower(), list(known), n=1, cutoff=cutoff)
    return f" Did you mean {matches[0]}?" if matches else ""


def unknown(kind: str, word: str, known: Iterable[str]) -> InputError:
    known = list(known)
    return InputError(f"unknown {kind} '{word}'.{nearest(word, known)} The choices are {', '.join(known)}.")


def require(module: str, purpose: str) -> Any:
    """Import a library that only some runs need."""
    try:
        return importlib.import_module(module)
    except (ImportError, ValueError) as error:  # the second, if it was built for another NumPy
        if is_out_of_memory(error):
            raise MemoryError(str(error)) from None
        package = {"PIL": "pillow", "yaml": "PyYAML"}.get(top := module.split(".")[0], top)
        raise InputError(f"{purpose} needs {package}, which does not import ({error}): pip install {package}") from None


def is_out_of_memory(error: BaseException | None) -> bool:
    """Under a limit on the address space, it is often a library that fails to load, and says something else."""
    signs = "failed to map segment", "cannot allocate memory", "cannot map zero-fill pages", "bad_alloc"
    while error:
        if isinstance(error, MemoryError) or getattr(error, "ierr", None) == _PETSC_OUT_OF_MEMORY:
            return True
        if any(sign in str(error.args).lower() for sign in signs):
            return True
        error = error.__cause__ or error.__context__
    return False


def out_of_memory_text() -> str:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return "out of memory; use fewer cells or more nodes (-method fmg needs least)"
    return (
        f"out of memory: ulimit -v allows a process {limit / 2**30:.2f} GiB, of which the libraries take about 0.7. "
        "Raise it, or use fewer cells or more ranks (-method fmg needs least)"
    )
