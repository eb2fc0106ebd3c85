SELECT c_custkey, o_custkey IS NOT NULL AS urgent
FROM customer LEFT JOIN (SELECT DISTINCT o_custkey FROM orders WHERE o_orderpriority = '1-URGENT') o ON o_custkey = c_custkey;
