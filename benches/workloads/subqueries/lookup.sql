-- A lookup with no aggregate, in the SELECT list. Stock DataFusion 55 cannot plan it.
SELECT segment, count(*) AS orders, sum(o_totalprice) AS total
FROM (SELECT o_totalprice, (SELECT c_mktsegment FROM customer WHERE c_custkey = o_custkey) AS segment FROM orders) o
GROUP BY segment;
