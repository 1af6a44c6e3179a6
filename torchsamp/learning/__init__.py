"""What a run learns: bins, wells, masses and tuning."""
