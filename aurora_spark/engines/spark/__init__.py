"""The Spark engine: its session, sources, UDFs and Delta writer. Nothing else imports pyspark."""
