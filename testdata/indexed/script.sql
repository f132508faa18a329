CREATE TABLE t (id long, note string) CLUSTER BY (note);
INSERT INTO t VALUES (1, 'odd'), (3, 'odd'), (5, 'odd');
CREATE BLOOMFILTER INDEX ON TABLE t FOR COLUMNS (id OPTIONS (fpp = 0.0001));
INSERT INTO t VALUES (2, 'even'), (4, 'even');
