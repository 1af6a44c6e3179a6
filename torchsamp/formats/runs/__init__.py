"""What a run stores: its folder, its settings file, and the migration of earlier formats."""
