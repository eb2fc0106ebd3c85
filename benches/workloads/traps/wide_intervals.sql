-- Every interval covers every order, so an index spares no pair.
SELECT max(o_totalprice + s_acctbal) AS most FROM (SELECT * FROM orders WHERE o_orderkey < 400000) JOIN (SELECT * FROM supplier WHERE s_suppkey <= 200) ON o_orderkey BETWEEN -s_suppkey AND s_suppkey + 6000000;
