"""The local engine: PyArrow reads, this process fits, and `deltalake` writes. It never imports pyspark."""
