SET spark.sql.parquet.datetimeRebaseModeInWrite = LEGACY;
CREATE TABLE {t} (id long, day date, time timestamp, wall timestamp_ntz,
  nested struct<days: array<date>, times: map<string, timestamp>>) USING delta;
SET spark.sql.parquet.outputTimestampType = TIMESTAMP_MICROS;
INSERT INTO {t} SELECT /*+ COALESCE(1) */ id, date(text), timestamp(text), CAST(text AS timestamp_ntz),
  named_struct('days', array(date(text)), 'times', map('k', timestamp(text)))
FROM VALUES (1, '0001-01-01 00:00:00'), (2, '1000-03-01 23:59:59.999'), (3, '1582-10-04 12:00:00'),
  (4, '1582-10-15 00:00:00'), (5, '1899-12-31 00:00:00'), (6, '2024-02-29 10:00:00'), (7, NULL) AS v(id, text);
SET spark.sql.parquet.outputTimestampType = TIMESTAMP_MILLIS;
INSERT INTO {t} SELECT /*+ COALESCE(1) */ id, date(text), timestamp(text), CAST(text AS timestamp_ntz),
  named_struct('days', array(date(text)), 'times', map('k', timestamp(text)))
FROM VALUES (1, '0001-01-01 00:00:00'), (2, '1000-03-01 23:59:59.999'), (3, '1582-10-04 12:00:00'),
  (4, '1582-10-15 00:00:00'), (5, '1899-12-31 00:00:00'), (6, '2024-02-29 10:00:00'), (7, NULL) AS v(id, text);
