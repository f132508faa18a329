"""Data unlike lineitem, against delta-rs. The bar is to be no slower, within the memory budget."""

from dataclasses import dataclass, field
from pathlib import Path

from .. import tasks
from ..comparison import Comparison
from ..inputs import Inputs
from ..tasks import Task
from ..workload import BUDGET_MIB


@dataclass(frozen=True)
class Shape:
    name: str
    title: str
    rows: int
    # SQL over the row number `i`, and the count of rows `n`.
    columns: str
    # In each partition.
    files: int = 50
    partition_by: list[str] = field(default_factory=list)

    def source(self, inputs: Inputs) -> Path:
        rows = inputs.scaled(self.rows, least=self.files)
        return inputs.parquet(
            self.name, f"SELECT i AS id, {self.columns} FROM (SELECT *, {rows} AS n FROM range({rows}) t(i))"
        )

    def table(self, inputs: Inputs) -> Path:
        return inputs.table(self.source(inputs), self.files, self.partition_by or None)

    def write(self, inputs: Inputs) -> Task:
        return tasks.write(self.source(inputs), self.partition_by)

    def scan(self, inputs: Inputs) -> Task:
        return tasks.scan(self.table(inputs))

    def compact(self, inputs: Inputs) -> Task:
        return tasks.compact(self.table(inputs))


def wide_column(nth: int) -> str:
    number = f"hash(i * 200 + {nth})"
    kinds = [
        f"({number} % 1000000000)::BIGINT",
        f"({number} % 100)::INTEGER",
        f"({number} % 1000000)::DOUBLE / 100",
        f"'word-' || {number} % 1000",
        f"CASE WHEN {number} % 10 = 0 THEN DATE '2020-01-01' + ({number} % 2000)::INTEGER END",
    ]
    return f"{kinds[nth % len(kinds)]} AS c{nth}"


NESTED = """
    {'name': 'user-' || hash(i) % 100000, 'home': {'city': 'city-' || hash(i) % 499, 'zip': (i % 90000)::INTEGER}}
        AS person,
    ['tag-' || hash(i + j) % 200 FOR j IN range(i % 5)] AS tags,
    [{'sku': (hash(i * 4 + j) % 1000000)::BIGINT, 'price': (hash(i - j) % 10000)::DOUBLE / 100} FOR j IN range(i % 4)]
        AS items,
    CASE WHEN i % 7 > 0 THEN MAP {'source': 'app-' || i % 11, 'trace': md5(i::VARCHAR)} END AS labels
"""
LONG_TEXT = "array_to_string([md5((hash(i * 200 + j) % 5000)::VARCHAR) FOR j IN range(60 + i % 130)], ' ') AS body"
SPREAD = "(i % greatest(n // 500, 2))::INTEGER AS part, md5(i::VARCHAR) AS name, (hash(i) % 10000)::DOUBLE AS amount"

SHAPES = [
    Shape("wide", "200,000 rows of 200 columns", 200_000, ", ".join(map(wide_column, range(1, 200)))),
    Shape("nested", "1,000,000 rows of structs, lists and maps", 1_000_000, NESTED),
    Shape("strings", "50,000 strings of about 4 KiB", 50_000, LONG_TEXT),
    Shape("partitions", "1,000,000 rows in 2,000 partitions", 1_000_000, SPREAD, files=3, partition_by=["part"]),
]

WORKLOADS = [
    Comparison(f"{shape.name}-{task.__name__}", shape.title, task, 1, BUDGET_MIB)
    for shape in SHAPES
    for task in (shape.write, shape.scan, shape.compact)
]
