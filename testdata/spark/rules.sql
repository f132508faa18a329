CREATE TABLE {t} (id long NOT NULL, name string DEFAULT 'none') USING delta
TBLPROPERTIES (delta.appendOnly = true, delta.feature.allowColumnDefaults = 'supported');
ALTER TABLE {t} ADD CONSTRAINT known CHECK (id >= 0);
INSERT INTO {t} (id) VALUES (1), (2);
