CREATE TABLE t (id int, home struct<city:string>) TBLPROPERTIES (
  delta.enableDeletionVectors = true, delta.enableChangeDataFeed = true, delta.columnMapping.mode = name,
  delta.enableRowTracking = true, delta.enableInCommitTimestamps = true,
  delta.checkpointPolicy = v2, delta.checkpointInterval = 3);
INSERT INTO t VALUES (1, struct('Oslo')), (2, struct('Rome')), (3, NULL);
DELETE FROM t WHERE id = 2;
ALTER TABLE t RENAME COLUMN home.city TO town;
UPDATE t SET home.town = 'Lima' WHERE id = 3;
