-- Create {t} with an identity and a generated column;
INSERT INTO {t} (id, time) VALUES (1, TIMESTAMP '2024-03-01 23:59:59'), (2, TIMESTAMP '2024-03-02 00:00:00');
INSERT INTO {t} (id, time) VALUES (3, NULL);
