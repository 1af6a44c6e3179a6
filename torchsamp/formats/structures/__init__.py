"""Molecules and starting positions, from the files that chemists have."""
