"""A file to each algorithm."""
