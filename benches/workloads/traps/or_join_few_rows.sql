-- Five rows on one side of a join on OR: a nested loop is as fast as an index.
SELECT r_name, count(*) AS n FROM orders JOIN region ON o_custkey = r_regionkey OR o_orderkey = r_regionkey GROUP BY r_name;
