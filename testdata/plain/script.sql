CREATE TABLE t (id long NOT NULL, price decimal(9,2), at timestamp, tags array<string>, region string)
  PARTITIONED BY (region) TBLPROPERTIES (delta.checkpointInterval = 3);
INSERT INTO t VALUES (1, 9.5, '2024-03-25 10:00:00.1239', array('a'), 'north east'), (2, NULL, NULL, NULL, NULL);
INSERT INTO t VALUES (3, 0.01, '1969-12-31 23:59:59', array(NULL), 'north east');
OPTIMIZE t;
UPDATE t SET price = price * 2 WHERE id = 1;
DELETE FROM t WHERE region IS NULL;
