"""Numbers that stand for "missing", found by their form and by how far they lie from the rest."""

import re

import numpy as np
from numpy.typing import NDArray

from hamst_pymc.data.readers.cells import numeric_codes
from hamst_pymc.runtime.types import Label

# These are hardly ever measurements, so a little distance is enough.
_SUREST = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0, 9999.0, 99999.0)
_LIMITS_OF_TYPES = {255.0, 32766.0, 32767.0, 32768.0, 65535.0, 2147483647.0, 2147483648.0}
_FORM = re.compile(r"-9(\.9+)?|-?9\.99+|-?99+(\.9+)?|-?99+[78]|-?([5-8])\3\3+(\.\3+)?|-[78]{2}(\.[78]+)?")
_FILL_VALUE = 1e20  # NetCDF's fill values start here
_INSPECTED = 12  # distinct values at each end
_FAR_AND_REPEATED = 20.0  # ranges of the rest


def _looks_like_a_code(number: float) -> bool:
    text = np.format_float_positional(np.float32(number) if abs(number) < 1e6 else number, trim="-")
    return abs(number) in _LIMITS_OF_TYPES or abs(number) >= _FILL_VALUE or bool(_FORM.fullmatch(text))


def missing_codes(numbers: NDArray[np.float64], kept: tuple[Label, ...] = ()) -> dict[float, int]:
    """Return each number that seems to be a code, with its count, but for those to be ``kept``."""
    distinct, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    ends = np.flatnonzero((np.arange(len(distinct)) < _INSPECTED) | (np.arange(len(distinct))[::-1] < _INSPECTED))
    formed = np.zeros(len(distinct), dtype=bool)
    formed[ends] = [_looks_like_a_code(number) for number in distinct[ends]]
    rest = distinct[~formed]
    if not len(rest):
        return {}
    beyond, spread = np.maximum(rest[0] - distinct, distinct - rest[-1]), rest[-1] - rest[0]
    sure = np.isin(distinct.clip(-1e9, 1e9).astype(np.float32), np.array(_SUREST, np.float32)) | (
        np.abs(distinct) >= _FILL_VALUE
    )
    impossible = (distinct <= -9) & (rest[0] >= 0)
    found = formed & (beyond > np.where(impossible, 0.05, np.where(sure, 0.25, 1.0)) * spread)
    for end, inner in ((rest[0], rest[1:]), (rest[-1], rest[:-1])) if len(rest) > 5 else ():
        if np.abs(inner - end).min() > _FAR_AND_REPEATED * np.ptp(inner) and end != 0 and (end < 0 or end % 1 == 0):
            found |= (distinct == end) & (counts > 1) & (counts < counts.sum() / 2)
    found &= ~numeric_codes(distinct, kept)
    return dict(zip(distinct[found].tolist(), counts[found].tolist(), strict=True))


def is_surely_a_code(number: float, lowest: float) -> bool:
    """Say whether a number that seems to be a code could not be an extreme of values that start at ``lowest``."""
    return (
        abs(number) >= _FILL_VALUE or np.float32(number) in np.array(_SUREST, np.float32) or number <= -9 < 0 <= lowest
    )


def codes_among(numbers: NDArray[np.float64], known: NDArray[np.float64], kept: tuple[Label, ...]) -> dict[float, int]:
    """Return the `missing_codes` of ``numbers``, judged beside some ``known`` good ones, of which there may be none."""
    known = np.unique(known[np.isfinite(known)])
    found = missing_codes(np.append(numbers, known), kept)
    return {code: count for code, count in found.items() if code not in known}


def as_written(code: float) -> str:
    """Write a code with no more digits than identify it."""
    short = f"{code:.7g}"
    return short if np.float32(min(abs(code), 1e38)) == abs(code) or float(short) == code else repr(code)


def refuse_codes(found: dict[float, int], name: str, named: tuple[Label, ...]) -> None:
    """Raise if codes were ``found`` beyond those that were ``named`` as missing."""
    if found:
        codes = [as_written(code) if abs(code) < 1e7 or abs(code) >= _FILL_VALUE else f"{code:.0f}" for code in found]
        seen = " and ".join(
            f"{code} ({'once' if n == 1 else f'{n} times'})" for code, n in zip(codes, found.values(), strict=True)
        )
        earlier = [repr(code.item() if hasattr(code, "item") else code) for code in named]
        raise ValueError(
            f"{name!r} holds {seen}, far from its other values, like a code for missing. Pass "
            f"na_values=[{', '.join(earlier + codes)}] if so, or keep_values=[{', '.join(codes)}] for real values."
        )
