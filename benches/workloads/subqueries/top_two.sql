-- The two largest orders of each customer. Stock DataFusion 55 cannot plan it.
SELECT c_custkey, o_orderkey, o_totalprice
FROM customer, LATERAL (SELECT o_orderkey, o_totalprice FROM orders WHERE o_custkey = c_custkey ORDER BY o_totalprice DESC, o_orderkey LIMIT 2) o;
