"""Fitting a neural CV."""
