"""The result, its statistics and verdicts, and its pictures."""
