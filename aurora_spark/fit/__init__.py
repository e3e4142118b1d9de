"""Packs input rows into blocks and runs methods over them, on Spark or in process."""
