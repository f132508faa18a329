CREATE TABLE {t} (id int, ratio float, day date) USING delta
TBLPROPERTIES (delta.enableTypeWidening = true, delta.feature.timestampNtz = 'supported');
INSERT INTO {t} VALUES (1, 0.1, DATE '2024-02-29');
ALTER TABLE {t} ALTER COLUMN id TYPE long;
ALTER TABLE {t} ALTER COLUMN ratio TYPE double;
ALTER TABLE {t} ALTER COLUMN day TYPE timestamp_ntz;
INSERT INTO {t} VALUES (5000000000, 0.1, TIMESTAMP_NTZ '2024-02-29 10:00:00.5');
