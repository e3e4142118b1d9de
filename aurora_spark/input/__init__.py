"""Finds an input's files, format, dialect and numbers. Knows no engine."""
