-- The limit is above the number of rows, so sorting before the join drops none.
SELECT s_name, n_name FROM supplier LEFT JOIN nation ON s_nationkey = n_nationkey ORDER BY s_acctbal, s_name LIMIT 50000;
