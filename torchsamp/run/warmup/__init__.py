"""Warm-up: a list of phases, with a file to each."""
