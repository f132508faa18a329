"""Compares rows from different engines, which differ in row order and in Arrow layouts."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import pyarrow as pa


def _hashable(value: Any, kind: pa.DataType) -> Hashable:
    if value is None:
        return None
    if pa.types.is_struct(kind):
        return tuple(sorted((child.name, _hashable(value[child.name], child.type)) for child in kind))
    if pa.types.is_map(kind):
        return frozenset((_hashable(key, kind.key_type), _hashable(item, kind.item_type)) for key, item in value)
    if isinstance(value, list):
        return tuple(_hashable(item, kind.value_type) for item in value)
    if isinstance(value, float) and value != value:
        return "NaN"
    plain: Hashable = value
    return plain


def _tally(rows: pa.Table) -> Counter[tuple[Hashable, ...]]:
    columns = (rows[name] for name in sorted(rows.column_names))
    return Counter(zip(*([_hashable(it, column.type) for it in column.to_pylist()] for column in columns), strict=True))


def assert_same_rows(actual: pa.Table, expected: pa.Table, reader: str = "the reader") -> None:
    assert sorted(actual.column_names) == sorted(expected.column_names), f"{reader} has other columns"
    found, wanted = _tally(actual), _tally(expected)
    extra, missing = list((found - wanted).elements()), list((wanted - found).elements())
    is_same = not extra and not missing
    assert is_same, (
        f"{reader} has {len(extra)} extra rows and lacks {len(missing)} of {expected.num_rows}\n"
        f"columns: {sorted(expected.column_names)}\nextra:   {extra[:2]!r:.1500}\nmissing: {missing[:2]!r:.1500}"
    )


def assert_same_flat_rows(actual: pa.Table, expected: pa.Table, reader: str) -> None:
    """For large tables without nested columns or NaN: the rows stay in Arrow."""
    order = [(name, "ascending") for name in expected.column_names]
    assert actual.column_names == expected.column_names, f"{reader} has other columns"
    assert actual.cast(expected.schema).sort_by(order).equals(expected.sort_by(order)), f"{reader} has other rows"
