SELECT c_mktsegment AS segment, count(*) AS orders, sum(o_totalprice) AS total
FROM orders LEFT JOIN customer ON c_custkey = o_custkey
GROUP BY c_mktsegment;
