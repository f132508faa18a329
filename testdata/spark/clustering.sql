CREATE TABLE {t} (id long, name string) USING delta CLUSTER BY (name, id);
INSERT INTO {t} SELECT id, concat('n', id % 2) FROM range(0, 6, 1, 1);
INSERT INTO {t} SELECT id, concat('n', id % 2) FROM range(0, 6, 1, 1);
OPTIMIZE {t};
