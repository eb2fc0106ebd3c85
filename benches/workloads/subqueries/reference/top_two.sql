SELECT c_custkey, o_orderkey, o_totalprice
FROM customer JOIN (SELECT o_custkey, o_orderkey, o_totalprice, row_number() OVER (PARTITION BY o_custkey ORDER BY o_totalprice DESC, o_orderkey) AS place FROM orders) o ON o_custkey = c_custkey
WHERE place <= 2;
