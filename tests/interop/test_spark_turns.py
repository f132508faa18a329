"""Spark and the binary on one table, by turns and at the same moment, against a model."""

import os
import random
import threading

import pyarrow as pa
import pytest

from compare import assert_same_rows
from engines import RefusedError, upsert_statement
from model import Model, orders
from product import together

CREATE = (
    "CREATE TABLE {t} (id long, city string, amount int, note string) USING delta PARTITIONED BY (city) "
    "TBLPROPERTIES (delta.columnMapping.mode = 'name', delta.enableRowTracking = true, delta.checkpointInterval = 7)"
)
# Spark gives up after a conflict, so its statement is run again.
MAX_ATTEMPTS = 30


class Game:
    """Each method is one kind of turn."""

    def __init__(self, table, seed):
        self.table, self.random = table, random.Random(seed)
        self.model = Model(orders([]))
        self.next_id = self.next_column = 0
        self.saved = {}

    def predicate(self):
        pick = self.random.randrange
        return self.random.choice(
            [
                f"id % 7 = {pick(7)}",
                f"amount < {pick(40)}",
                f"city = 'Oslo' AND id > {pick(self.next_id + 1)}",
                f"city IS NULL AND amount > {pick(100)}",
                "amount IS NULL",
            ]
        )

    def extra_columns(self):
        return [name for name in self.model.rows().column_names if name.startswith("extra")]

    def new_column(self):
        self.next_column += 1
        return f"extra{self.next_column}"

    def rows(self, ids, columns):
        rows = orders(ids, f"turn {len(self.saved)}")
        for name in columns:
            rows = rows.append_column(name, pa.array([self.random.randrange(100) for _ in ids], pa.int64()))
        return rows

    def both(self, engine, statement):
        engine.execute(self.table, statement)
        self.model.execute(statement.replace("{t}", "t"))

    def append(self, engine):
        rows = self.rows(range(self.next_id, self.next_id + 12), self.extra_columns())
        self.next_id += 12
        engine.append(self.table, rows)
        self.model.append(rows)

    def delete(self, engine):
        self.both(engine, f"DELETE FROM {{t}} WHERE {self.predicate()}")

    def update(self, engine):
        assignment = self.random.choice(["amount = amount + 17", "city = 'Lima'", "city = NULL, note = note || '!'"])
        self.both(engine, f"UPDATE {{t}} SET {assignment} WHERE {self.predicate()}")

    def merge(self, engine):
        columns = self.extra_columns()
        if self.random.random() < 0.4:
            columns.append(self.new_column())
            self.model.execute(f"ALTER TABLE t ADD COLUMN {columns[-1]} bigint")
        self.next_id += 4
        rows = self.rows(self.random.sample(range(self.next_id), 4), columns)
        engine.execute(self.table, upsert_statement(self.table, rows, "WITH SCHEMA EVOLUTION"))
        self.model.upsert(rows)

    def alter(self, engine):
        choices = [f"ADD COLUMN {self.new_column()} bigint"]
        for name in self.extra_columns():
            choices += [f"DROP COLUMN {name}", f"RENAME COLUMN {name} TO {self.new_column()}"]
        self.both(engine, f"ALTER TABLE {{t}} {self.random.choice(choices)}")

    def switch_vectors(self, engine):
        value = self.random.choice(["true", "true", "false"])
        engine.execute(self.table, f"ALTER TABLE {{t}} SET TBLPROPERTIES (delta.enableDeletionVectors = {value})")

    def optimize(self, engine):
        engine.execute(self.table, "OPTIMIZE {t}" + self.random.choice(["", " ZORDER BY (id, amount)"]))

    def restore(self, engine):
        version = self.random.choice(sorted(self.saved)[-6:])
        try:
            engine.execute(self.table, f"RESTORE TABLE {{t}} TO VERSION AS OF {version}")
        except RefusedError as error:
            # Spark cannot go back to a version that still has deletion vectors, but has them turned off.
            if "DELTA_ADDING_DELETION_VECTORS_DISALLOWED" not in str(error):
                raise
        else:
            self.model.replace(self.saved[version])


@pytest.mark.parametrize("turns", [16, pytest.param(300, marks=pytest.mark.full)])
def test_random_turns(table, spark, ours, theirs, turns):
    seed = int(os.environ.get("ALLUVIUM_SEED", "1"))
    game = Game(table, seed)
    game.random.choice([ours, theirs]).execute(table, CREATE)
    game.append(ours)
    kinds = [game.append, game.delete, game.update, game.merge] * 2
    kinds += [game.alter, game.switch_vectors, game.optimize, game.restore]
    for turn in range(turns):
        game.saved[table.version()] = game.model.rows()
        player, reader = game.random.sample([ours, theirs], 2)
        kind = game.random.choice(kinds)
        kind(player)
        label = f"{reader.name}, after {player.name}'s {kind.__name__} in turn {turn} of seed {seed},"
        assert_same_rows(reader.read(table), game.model.rows(), label)
    spark.validate_checksum(table)
    table.verify()


@pytest.mark.parametrize("rounds", [2, pytest.param(12, marks=pytest.mark.full)])
def test_simultaneous_writers(table, spark, ours, theirs, rounds):
    """Each engine counts in one shared row, and appends rows of its own. A lost or doubled commit changes a sum."""
    ours.execute(
        table,
        "CREATE TABLE {t} (id long, total long) TBLPROPERTIES (delta.enableDeletionVectors = true); "
        "INSERT INTO {t} VALUES (0, 0), (-1, 0)",
    )
    spark_is_done = threading.Event()
    spark_has_lost = threading.Event()
    spark_has_won = threading.Event()

    def persist(statement):
        for _ in range(MAX_ATTEMPTS):
            try:
                theirs.execute(table, statement)
            except RefusedError as error:
                if "CONCURRENT" not in str(error).upper():
                    raise
                spark_has_won.clear()
                spark_has_lost.set()
            else:
                spark_has_lost.clear()
                spark_has_won.set()
                return
        pytest.fail(f"Spark lost every race for {statement}")

    def as_spark():
        try:
            for key in range(1, rounds + 1):
                persist(f"INSERT INTO {{t}} VALUES ({key}, 1)")
                persist("UPDATE {t} SET total = total + 1 WHERE id = 0")
            persist("OPTIMIZE {t}")
        finally:
            spark_is_done.set()
            spark_has_won.set()

    def as_ours():
        count = 0
        while not spark_is_done.wait(0.2):
            count += 1
            ours.execute(table, f"INSERT INTO {{t}} VALUES ({1000 + count}, 2)")
            ours.execute(table, "UPDATE {t} SET total = total + 1000 WHERE id = 0")
            if count % 5 == 0:
                ours.execute(table, "OPTIMIZE {t}")
            # A Spark statement takes as long as many of ours, and would never win without a pause.
            if spark_has_lost.is_set():
                spark_has_won.wait()
        return count

    _, our_rounds = together([as_spark, as_ours])
    assert our_rounds > 0
    expected = {0: rounds + 1000 * our_rounds, -1: 0}
    expected |= dict.fromkeys(range(1, rounds + 1), 1) | dict.fromkeys(range(1001, 1001 + our_rounds), 2)
    for engine in (ours, theirs):
        assert_same_rows(engine.read(table), pa.table({"id": list(expected), "total": list(expected.values())}))
    spark.validate_checksum(table)
