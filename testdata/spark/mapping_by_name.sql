CREATE TABLE {t} (id long, `a b` struct<x: int>, old string, part int) USING delta PARTITIONED BY (part)
TBLPROPERTIES (delta.columnMapping.mode = 'name');
INSERT INTO {t} VALUES (1, named_struct('x', 2), 'dropped', 7);
ALTER TABLE {t} RENAME COLUMN `a b`.x TO y;
ALTER TABLE {t} DROP COLUMN old;
ALTER TABLE {t} ADD COLUMN old string;
