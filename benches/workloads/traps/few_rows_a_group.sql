-- Each customer has about 15 orders, and the join is cheap.
SELECT c_mktsegment, sum(o_totalprice) AS total
FROM orders JOIN customer ON o_custkey = c_custkey
GROUP BY c_mktsegment;
