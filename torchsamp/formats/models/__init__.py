"""Trained CVs and users' own models, as files."""
