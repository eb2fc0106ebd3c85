-- IN as a value. Stock DataFusion 55 cannot plan it.
SELECT returned, count(*) AS orders
FROM (SELECT o_orderkey IN (SELECT l_orderkey FROM lineitem WHERE l_returnflag = 'R') AS returned FROM orders) o
GROUP BY returned;
