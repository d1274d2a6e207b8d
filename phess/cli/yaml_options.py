"""Options in YAML or JSON, flattened by PETSc's rules: nested keys are joined by _, and lists by commas."""

from collections.abc import Iterator
from typing import Any

from ..errors import InputError, require


def yaml_words(text: str, source: str) -> list[str]:
    """Each option as -name=value, or -name for a flag."""
    yaml = require("yaml", f"reading {source}")
    try:
        # This loader leaves every value as the text that was typed. JSON may be indented by tabs, and YAML may not.
        documents = list(yaml.load_all(text.expandtabs() if text.lstrip()[:1] == "{" else text, yaml.BaseLoader))
        return [word for document in documents for word in _flattened(document or {}, "", source)]
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


def _flattened(node: Any, prefix: str, source: str) -> Iterator[str]:
    if isinstance(node, str):
        raise InputError(f"{source}: expected options such as 'cells: 64', not '{node[:40]}'")
    if isinstance(node, list):
        for item in node:
            yield from _flattened(item, prefix, source)
        return
    for key, value in node.items():
        name = prefix + key.lstrip("-").partition("$$")[0]  # $$ marks a key that only holds anchors, or a repeated one
        if key == "<<":
            yield from _flattened(value, prefix, source)
        elif key.startswith("$$"):
            continue
        elif (text := _as_text(value)) is None:
            yield from _flattened(value, f"{name}_", source)
        else:
            yield f"-{name}" if text in ("", "~", "null") else f"-{name}={text}"


def _as_text(value: Any) -> str | None:
    if isinstance(value, list):
        parts = list(map(_as_text, value))
        return None if None in parts else ",".join(map(str, parts))
    return " ".join(value.split("\n")).strip() if isinstance(value, str) else None
