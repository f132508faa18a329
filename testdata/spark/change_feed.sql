CREATE TABLE {t} (id long, name string) USING delta PARTITIONED BY (name)
TBLPROPERTIES (delta.enableChangeDataFeed = true);
INSERT INTO {t} SELECT id, concat('n', id % 2) FROM range(0, 6, 1, 1);
UPDATE {t} SET name = 'changed' WHERE id = 4;
DELETE FROM {t} WHERE name = 'n1';
