-- The customers who have an order of every priority. Stock DataFusion 55 cannot plan it.
SELECT count(*) AS customers FROM customer
WHERE NOT EXISTS (
  SELECT 1 FROM (SELECT DISTINCT o_orderpriority AS priority FROM orders) p
  WHERE NOT EXISTS (SELECT 1 FROM orders WHERE o_custkey = c_custkey AND o_orderpriority = p.priority));
