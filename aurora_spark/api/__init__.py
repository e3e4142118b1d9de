"""The library's public functions, and what they return."""
