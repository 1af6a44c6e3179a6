"""Copying and checking a user's modules."""
