-- The join indexes an array, so an early aggregate must group 200,000 keys as cheaply.
SELECT p_brand, sum(l_extendedprice) AS revenue
FROM part JOIN lineitem ON p_partkey = l_partkey
GROUP BY p_brand;
