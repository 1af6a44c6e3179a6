"""Free-energy tables, in our layout and in those of other programs."""
