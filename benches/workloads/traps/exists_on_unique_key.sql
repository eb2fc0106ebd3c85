-- One order has each key, so their extremes are no fewer.
SELECT count(*) AS n FROM customer WHERE EXISTS (SELECT 1 FROM orders WHERE o_orderkey = c_custkey AND o_totalprice > c_acctbal);
