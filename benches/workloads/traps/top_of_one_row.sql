-- Each group has one row, so no row can be dropped before the sort.
SELECT count(*) AS n, sum(o_totalprice) AS total FROM (SELECT o_totalprice, row_number() OVER (PARTITION BY o_orderkey ORDER BY o_orderdate) AS r FROM orders) WHERE r = 1;
