"""Spark with Delta, as one process that all the tests share. tests/interop/install_spark installs it."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from product import Table
from stores import HOST

SETTINGS = {
    "spark.master": "local[1]",
    "spark.driver.host": HOST,
    "spark.driver.bindAddress": HOST,
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "OFF",
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.delta.logStore.file.impl": "LinkingLogStore",
    # Delta turns these on as it starts, and RESET would turn them off.
    "spark.sql.parquet.fieldId.read.enabled": "true",
    "spark.sql.parquet.fieldId.write.enabled": "true",
    "spark.sql.session.timeZone": "UTC",
    "spark.databricks.delta.retentionDurationCheck.enabled": "false",
    # With these Spark fails on a checksum file of ours that disagrees with the log.
    "spark.databricks.delta.checksum.mismatch.fatal": "true",
    "spark.databricks.delta.incremental.commit.verify": "true",
    # The tables are tiny, so Spark's time goes into planning and compiling.
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "1",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.databricks.delta.snapshotPartitions": "1",
}
DAY = "CAST(time AS date)"
COMPUTED_COLUMNS = (
    "id long, time timestamp, key long GENERATED ALWAYS AS IDENTITY (START WITH 10 INCREMENT BY 5), "
    f"day date GENERATED ALWAYS AS ({DAY})"
)


def named(statement: str, table: Table) -> str:
    return statement.replace("{t}", f"delta.`{table.location}`")


class Spark:
    def __init__(self, home: Path, scratch: Path) -> None:
        """Starts the Spark that is installed in `home`."""
        sys.path.insert(0, str(home / "python"))
        os.environ.update(SPARK_HOME=str(home / "python" / "pyspark"), SPARK_LOCAL_IP=HOST)
        from pyspark.sql import SparkSession

        jars = [str(home / "jars" / "*"), str(home / "python" / "pyspark" / "jars" / "*")]
        log_store = Path(__file__).with_name("LinkingLogStore.java")
        subprocess.run(["javac", "-proc:none", "-cp", os.pathsep.join(jars), "-d", scratch, log_store], check=True)
        java_options = f"-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Duser.timezone=UTC -Dderby.system.home={scratch}"
        settings = SETTINGS | {
            "spark.driver.extraClassPath": os.pathsep.join([jars[0], str(scratch)]),
            "spark.driver.extraJavaOptions": java_options,
            "spark.driver.memory": "2g",
            "spark.local.dir": str(scratch),
            "spark.sql.warehouse.dir": str(scratch / "warehouse"),
        }
        self.session: Any = SparkSession.builder.config(map=settings).getOrCreate()

    def execute(self, statement: str, table: Table) -> None:
        """Runs a statement, in which `{t}` stands for `table`."""
        self.session.sql(named(statement, table))

    def query(self, query: str, table: Table) -> pa.Table:
        return self.session.sql(named(query, table)).toArrow()

    def read(self, table: Table, where: str | None = None, version: int | None = None) -> pa.Table:
        """A `peers.Reader`."""
        as_of = "" if version is None else f" VERSION AS OF {version}"
        return self.query(f"SELECT * FROM {{t}}{as_of} WHERE {where or 'true'}", table)

    def changes(self, table: Table, first: int) -> pa.Table:
        reader = self.session.read.format("delta").options(readChangeFeed=True, startingVersion=first)
        return reader.load(table.location).toArrow()

    def create_with_computed_columns(self, table: Table) -> None:
        """Makes `COMPUTED_COLUMNS`, partitioned by `day`. Delta's SQL has no syntax for them."""
        tables = self.session._jvm.io.delta.tables.DeltaTable
        session = self.session._jsparkSession
        builder = tables.create(session).location(table.location).addColumn("id", "long").addColumn("time", "timestamp")
        builder.addColumn(
            tables.columnBuilder(session, "key").dataType("long").generatedAlwaysAsIdentity(10, 5).build()
        )
        builder.addColumn(tables.columnBuilder(session, "day").dataType("date").generatedAlwaysAs(DAY).build())
        builder.partitionedBy(self.session._jvm.PythonUtils.toSeq(["day"])).execute()

    def reset_settings(self) -> None:
        """Undoes every SET statement."""
        self.session.sql("RESET")

    def forget_tables(self) -> None:
        """Makes Spark read every log afresh, as a new process would."""
        self.session._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()

    def validate_checksum(self, table: Table) -> None:
        """Has Spark replay the log, and compare the result with the latest version's checksum file."""
        self.forget_tables()
        delta_log = self.session._jvm.org.apache.spark.sql.delta.DeltaLog.forTable(
            self.session._jsparkSession, table.location
        )
        no_context = self.session._jvm.PythonUtils.toScalaMap({})
        assert delta_log.unsafeVolatileSnapshot().validateChecksum(no_context)

    @contextmanager
    def setting(self, name: str, value: str) -> Iterator[None]:
        before = self.session.conf.get(name, None)
        self.session.conf.set(name, value)
        try:
            yield
        finally:
            if before is None:
                self.session.conf.unset(name)
            else:
                self.session.conf.set(name, before)
