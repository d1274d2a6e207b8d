"""Packed and missing values, as the attributes of NetCDF's and the CF conventions describe them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError

_NUMERIC = "scale_factor", "add_offset", "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"


def unpacked(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The array that these attributes stand for, with NaN where a value is missing."""
    is_unsigned = "true" in str(attributes.get("_Unsigned", "")).lower() and values.dtype.kind == "i"
    rules = {name: np.ravel(attributes[name]) for name in _NUMERIC if attributes.get(name) is not None}
    for name, rule in rules.items():
        if rule.dtype.kind not in "iuf" or rule.size < 1 + (name == "valid_range"):
            raise InputError(f"its attribute {name} is {attributes[name]!r}, which phess cannot apply")
    return _Unpacked(values, rules, is_unsigned) if (rules or is_unsigned) and values.dtype.kind in "iuf" else values


class _Unpacked:
    def __init__(self, values: Any, rules: dict[str, np.ndarray], is_unsigned: bool) -> None:
        self.values, self.rules, self.is_unsigned, self.shape = values, rules, is_unsigned, values.shape
        self.scale, self.offset = rules.get("scale_factor", [1])[0], rules.get("add_offset", [0])[0]
        # The precision that the values were stored with.
        is_single = any(np.result_type(part) == np.float32 for part in (values.dtype, self.scale, self.offset))
        self.dtype = np.dtype(np.float32 if is_single else float)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        stored = self._as_stored(np.asarray(self.values[index]))
        limits = self.rules.get("valid_range", [-np.inf, np.inf])
        low, high = self.rules.get("valid_min", limits)[0], self.rules.get("valid_max", limits[1:])[0]
        missing = (stored < self._as_stored(np.asarray(low))) | (stored > self._as_stored(np.asarray(high)))
        for name in self.rules.keys() & {"_FillValue", "missing_value"}:
            missing |= np.isin(stored, self._as_stored(self.rules[name]))
        return np.where(missing, np.nan, stored.astype(float) * float(self.scale) + float(self.offset))

    def _as_stored(self, numbers: np.ndarray) -> np.ndarray:
        """In the type of the stored values: -999.9 in double precision does not equal that in single."""
        if self.is_unsigned and numbers.dtype.kind == "i":
            return numbers.astype(f"u{self.values.dtype.itemsize}")
        return numbers.astype(self.values.dtype) if self.values.dtype.kind == "f" else numbers
