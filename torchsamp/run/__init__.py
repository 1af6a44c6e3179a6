"""One run: its problem, its warm-up, its production and its summary."""
