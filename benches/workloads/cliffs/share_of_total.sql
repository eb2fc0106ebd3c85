-- Each line's share of its supplier's revenue. DuckDB is the mark.
SELECT count(*) AS n FROM (SELECT l_extendedprice / sum(l_extendedprice) OVER (PARTITION BY l_suppkey) AS share FROM lineitem) WHERE share > 0.003;
