"""Warm-up: windows of steps, at whose ends the adapters in `learning/` update the settings, and then some trials."""
