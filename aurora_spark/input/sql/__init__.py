"""Users' expressions in Spark SQL, as far as DuckDB reads them in the same way. sqlglot parses them."""
