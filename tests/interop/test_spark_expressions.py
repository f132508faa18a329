"""A random expression has one value: in a filter, in an assignment, in a SELECT list, and in Spark."""

import json
import os

import pytest

from product import Exit
from random_expressions import COLUMNS, ExpressionMaker

pytestmark = pytest.mark.usefixtures("queries")

ROW = "SELECT " + ", ".join(
    f"CAST({value} AS {kind}) AS {name}" for kind, columns in COLUMNS.items() for name, value in columns.items()
)
# Spark skips an operand whose value cannot matter, where we may still fail on it.
MAX_NEEDLESS_FAILURES = 0.03


def in_spark(spark, expression):
    try:
        return tuple(spark.session.sql(f"SELECT typeof({expression}), string({expression}) FROM ({ROW})").first())
    except Exception:
        return None


def unless_refused(table, statement):
    """The last statement's one row, or None."""
    done = table.attempt("sql", statement, format="json")
    assert done.returncode in (0, Exit.INVALID_INPUT), f"{statement}: {done.stderr.decode()}"
    return None if done.returncode else tuple(json.loads(done.stdout.splitlines()[-1]).values())


def in_a_filter(table, expression, kind, text):
    literal = "NULL" if text is None else f"string(X'{text.encode().hex()}')"
    return table.run("count", where=f"typeof({expression}) = '{kind}' AND string({expression}) <=> {literal}") == 1


@pytest.mark.parametrize("count", [100, pytest.param(1500, marks=pytest.mark.full)])
def test_random_expressions(table, spark, count):
    seed = int(os.environ.get("ALLUVIUM_SEED", count))
    maker = ExpressionMaker(seed)
    table.run("sql", f"CREATE TABLE t AS {ROW}, '' AS kind, '' AS result")
    differences = []
    needless_failures = []
    for _ in range(count):
        expression = maker.any_expression()
        selected = unless_refused(table, f"SELECT typeof({expression}) a, string({expression}) b FROM t")
        update = f"UPDATE t SET kind = typeof({expression}), result = string({expression})"
        assert unless_refused(table, f"{update}; SELECT kind, result FROM t") == selected, expression
        if selected:
            assert in_a_filter(table, expression, *selected), expression
        else:
            refusal = table.attempt("count", where=f"string({expression}) = ''")
            assert refusal.returncode == Exit.INVALID_INPUT, expression
        expected = in_spark(spark, expression)
        if selected != expected:
            (differences if selected else needless_failures).append(f"{expression}: {selected}, not {expected}")
    assert not differences, "\n".join([f"seed {seed}", *differences, "and we fail on", *needless_failures])
    assert len(needless_failures) <= MAX_NEEDLESS_FAILURES * count, "\n".join(needless_failures)
