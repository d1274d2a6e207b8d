"""The exceptions that phess raises on purpose, and a helper for their messages."""

import difflib
from collections.abc import Iterable
from typing import Any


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
