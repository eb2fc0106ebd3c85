SELECT l_orderkey IS NOT NULL AS returned, count(*) AS orders
FROM orders LEFT JOIN (SELECT DISTINCT l_orderkey FROM lineitem WHERE l_returnflag = 'R') l ON l_orderkey = o_orderkey
GROUP BY 1;
