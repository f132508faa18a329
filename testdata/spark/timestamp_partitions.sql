CREATE TABLE {t} (id long, instant timestamp, wall timestamp_ntz) USING delta PARTITIONED BY (instant, wall);
INSERT INTO {t} VALUES
  (1, TIMESTAMP '2024-01-01 00:00:00', TIMESTAMP_NTZ '2024-01-01 00:00:00.12'), (2, NULL, NULL);
