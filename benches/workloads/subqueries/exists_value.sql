-- EXISTS as a value. Stock DataFusion 55 cannot plan it.
SELECT c_custkey, EXISTS (SELECT 1 FROM orders WHERE o_custkey = c_custkey AND o_orderpriority = '1-URGENT') AS urgent
FROM customer;
