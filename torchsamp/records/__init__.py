"""Plain records: settings, profiles and samples."""
