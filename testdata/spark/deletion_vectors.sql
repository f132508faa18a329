CREATE TABLE {t} (id long, name string) USING delta
TBLPROPERTIES (delta.enableDeletionVectors = true);
INSERT INTO {t} SELECT id, concat('n', id % 2) FROM range(0, 6, 1, 1);
DELETE FROM {t} WHERE id = 1;
UPDATE {t} SET name = 'changed' WHERE id = 4;
