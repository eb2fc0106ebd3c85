-- The measurement behind the default of eager.min_reduction. Each pair is a query as written, and
-- then aggregated early by hand, at 2, 4, 8 and 16 rows a group:
--   eager compare --set eager.enabled=false benches/reduction.sql
CREATE TABLE f AS
SELECT r % 1000000 k2, r % 500000 k4, r % 250000 k8, r % 125000 k16, value v
FROM (SELECT value, (value * 2654435761) % 4294967291 r FROM range(2000000));
CREATE TABLE d AS SELECT value id, 'a rather long name, number ' || value name FROM range(1000000);

SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN f ON id = k2 WHERE id < 1000000 GROUP BY name);
SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN (SELECT k2, sum(v) v FROM f GROUP BY 1) ON id = k2
                    WHERE id < 1000000 GROUP BY name);

SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN f ON id = k4 WHERE id < 500000 GROUP BY name);
SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN (SELECT k4, sum(v) v FROM f GROUP BY 1) ON id = k4
                    WHERE id < 500000 GROUP BY name);

SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN f ON id = k8 WHERE id < 250000 GROUP BY name);
SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN (SELECT k8, sum(v) v FROM f GROUP BY 1) ON id = k8
                    WHERE id < 250000 GROUP BY name);

SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN f ON id = k16 WHERE id < 125000 GROUP BY name);
SELECT max(s) FROM (SELECT sum(v) s FROM d JOIN (SELECT k16, sum(v) v FROM f GROUP BY 1) ON id = k16
                    WHERE id < 125000 GROUP BY name);
