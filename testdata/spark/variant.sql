CREATE TABLE {t} (id long, v variant, json string) USING delta;
INSERT INTO {t} SELECT id, parse_json(text), to_json(parse_json(text)) FROM VALUES
  (1, '{"a": [1, null, "x"], "b": {"c": 1.5}}'), (2, 'true'), (3, '12345678901234567890') AS v(id, text);
