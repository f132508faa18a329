"""Columns of every type, with the values that engines tend to get wrong."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa

INFINITY, NAN = float("inf"), float("nan")
# Before the epoch, and between two milliseconds.
MOMENTS = [datetime(1969, 12, 31, 23, 59, 59, 500000), datetime(2024, 2, 29, 12, 0, 0, 123900), datetime(2100, 1, 1)]
POINT = pa.struct([("x", pa.int32()), ("label", pa.string())])

PRIMITIVES = {
    "boolean": pa.array([True, False, None]),
    "byte": pa.array([-128, 0, 127, None], pa.int8()),
    "short": pa.array([-(2**15), 0, 2**15 - 1, None], pa.int16()),
    "integer": pa.array([-(2**31), 0, 2**31 - 1, None], pa.int32()),
    "long": pa.array([-(2**63), 2**53 + 1, 2**63 - 1, None], pa.int64()),
    "float": pa.array([-1.5, 0.1, 3e38, INFINITY, NAN, None], pa.float32()),
    "double": pa.array([-INFINITY, 0.1, 1e300, NAN, None], pa.float64()),
    "small_decimal": pa.array([Decimal("-999.99"), Decimal("0.00"), Decimal("1.50"), None], pa.decimal128(5, 2)),
    "whole_decimal": pa.array([Decimal(1 - 10**18), Decimal(10**18 - 1), None], pa.decimal128(18, 0)),
    "wide_decimal": pa.array([Decimal("9" * 28 + "." + "9" * 10), Decimal("1e-10"), None], pa.decimal128(38, 10)),
    "string": pa.array(["plain", 'quote " and \\ and\nline', "żółć 🌊", None]),
    "binary": pa.array([b"\x00\xff", b"", b"text", None]),
    "date": pa.array([date(1, 1, 1), date(1969, 12, 31), date(9999, 12, 31), None]),
    "timestamp": pa.array([*(it.replace(tzinfo=UTC) for it in MOMENTS), None], pa.timestamp("us", "UTC")),
    "timestamp_ntz": pa.array([*MOMENTS, None], pa.timestamp("us")),
}

NESTED = {
    "struct": pa.array([{"x": 1, "label": "a"}, {"x": None, "label": None}, None], POINT),
    "struct_of_struct": pa.array([{"p": {"x": 2, "label": "b"}}, {"p": None}, None], pa.struct([("p", POINT)])),
    "array": pa.array([[1, None, 3], [], None], pa.list_(pa.int64())),
    "array_of_array": pa.array([[["a"], [], None], [[None]], None], pa.list_(pa.list_(pa.string()))),
    "array_of_struct": pa.array([[{"x": 3, "label": None}, None], [], None], pa.list_(POINT)),
    "map": pa.array([[("a", 1), ("b", None)], [], None], pa.map_(pa.string(), pa.int32())),
    "map_of_struct": pa.array([[(1, {"x": 4, "label": "d"}), (2, None)], None], pa.map_(pa.int32(), POINT)),
    "map_of_array": pa.array([[("k", MOMENTS)], None], pa.map_(pa.string(), pa.list_(pa.timestamp("us")))),
}

ODD_TEXT = [
    *("north east", " padded ", "a/b", "a\\b", "a=b", "10:30", "100%", "%2F", "%252F", "a+b", "a&b;c,d", "why?", "#1"),
    *("it's", '"quoted"', "[x]", "{y}", "a*b", "<a|b>", "^~`", "..", "_hidden", "żółć 🌊", "tab\there", None),
]


def keyed(**columns: pa.Array) -> pa.Table:
    """The columns after an `id`, with the shorter ones repeated to the length of the longest."""
    ids = range(max(map(len, columns.values())))
    repeated = {name: values.take([at % len(values) for at in ids]) for name, values in columns.items()}
    return pa.table({"id": pa.array(ids, pa.int64()), **repeated})


def every_type() -> pa.Table:
    return keyed(**{f"a_{name}": values for name, values in (PRIMITIVES | NESTED).items()})
