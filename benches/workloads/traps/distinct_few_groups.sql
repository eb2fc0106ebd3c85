-- Three groups, for which a set each is cheap.
SELECT o_orderstatus, count(DISTINCT o_orderpriority) AS priorities, count(DISTINCT o_orderdate) AS days FROM orders GROUP BY o_orderstatus;
