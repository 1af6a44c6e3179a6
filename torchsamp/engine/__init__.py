"""Advancing a batch, counting what it does, and sharing it among ranks."""
