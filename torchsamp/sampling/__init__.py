"""A whole run: warm-up, freeze, production, result."""
