-- The operator timings behind src/cost/work.rs.
-- Each query reads 4 million rows on one core, so 4 ms is 1 ns a row:
--   eager compare --set eager.enabled=false --set datafusion.execution.target_partitions=1 benches/calibrate.sql
CREATE TABLE f AS
SELECT r % 1000 k3, r % 10000 k4, r % 100000 k5, r % 1000000 k6, r % 3 few, value v,
       'key' || (r % 10000) short, 'a rather long name, number ' || (r % 10000) long
FROM (SELECT value, (value * 2654435761) % 4294967291 r FROM range(4000000));
CREATE TABLE d4 AS SELECT value id, value % 7 a, 'a rather long name, number ' || value name FROM range(10000);
CREATE TABLE d6 AS SELECT value id, value % 7 a FROM range(1000000);
CREATE TABLE sparse AS SELECT value * 100 id, value % 7 a FROM range(10000);

-- 1 to 9: aggregates, by groups, keys and calls.
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY k3);
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY k4);
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY k5);
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY k6);
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY k4, few);
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY k5, few);
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY short);
SELECT max(s) FROM (SELECT sum(v) s FROM f GROUP BY long);
SELECT max(s) FROM (SELECT sum(v) + min(v) + max(v) + sum(k3) + sum(k5) s FROM f GROUP BY k4);
-- 10 to 15: joins, by build size, matches, keys and width.
SELECT sum(a) FROM d4 JOIN f ON id = k4;
SELECT sum(a) FROM d6 JOIN f ON id = k6;
SELECT sum(a) FROM sparse JOIN f ON id = k6;
SELECT sum(a) FROM d4 JOIN f ON id = k6;
SELECT count(*) FROM d4 JOIN f ON id = k4 AND a = few;
SELECT sum(a + v + k3 + k5), count(name), count(nullif(name, long)) FROM d4 JOIN f ON id = k4;
-- 16 to 18: six conditional aggregates without GROUP BY, in three forms.
SELECT sum(v) FILTER (WHERE k3 < 200), avg(k4) FILTER (WHERE k3 < 200), sum(k5) FILTER (WHERE k3 > 800),
       avg(k6) FILTER (WHERE k3 > 800), sum(v) FILTER (WHERE few = 1), count(*) FILTER (WHERE few = 1) FROM f;
SELECT sum(CASE WHEN k3 < 200 THEN v END), avg(CASE WHEN k3 < 200 THEN k4 END), sum(CASE WHEN k3 > 800 THEN k5 END),
       avg(CASE WHEN k3 > 800 THEN k6 END), sum(CASE WHEN few = 1 THEN v END), count(CASE WHEN few = 1 THEN 1 END) FROM f;
SELECT sum(a) FILTER (WHERE p), sum(b) FILTER (WHERE p), sum(c) FILTER (WHERE q), sum(d) FILTER (WHERE q),
       sum(a) FILTER (WHERE r), sum(n) FILTER (WHERE r)
FROM (SELECT k3 < 200 p, k3 > 800 q, few = 1 r, sum(v) a, avg(k4) b, sum(k5) c, avg(k6) d, count(*) n FROM f GROUP BY 1, 2, 3);
