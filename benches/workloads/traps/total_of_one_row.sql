-- A window whose partitions have one row each.
SELECT max(share) AS most FROM (SELECT c_acctbal - sum(c_acctbal) OVER (PARTITION BY c_custkey) AS share FROM customer);
