"""The two engines, which run the pipeline in this process or on Spark, and their common interface."""
