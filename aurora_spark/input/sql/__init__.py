"""Users' expressions in Spark SQL: how they use each column, and their translation for DuckDB, both by sqlglot."""
