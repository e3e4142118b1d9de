"""Reads CSV files and workbooks as people and ad platforms save them, for both engines."""
