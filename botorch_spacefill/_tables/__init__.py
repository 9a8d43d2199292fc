"""The description of a measure's columns, and the one reader and writer of tables.

Tables, such as those of pandas, polars and pyarrow, are recognised without importing them.
"""
