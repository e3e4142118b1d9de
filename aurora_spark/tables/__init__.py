"""The output tables: their columns, their format version and how a run is published. Knows no engine."""
