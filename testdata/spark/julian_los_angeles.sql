SET spark.sql.parquet.datetimeRebaseModeInWrite = LEGACY;
SET spark.sql.parquet.int96RebaseModeInWrite = LEGACY;
SET spark.sql.session.timeZone = America/Los_Angeles;
CREATE TABLE {t} (id long, day date, time timestamp) USING delta;
INSERT INTO {t} VALUES (1, DATE '0001-01-01', TIMESTAMP '1900-01-02 00:00:00');
