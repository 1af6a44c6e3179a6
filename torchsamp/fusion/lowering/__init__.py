"""The second stage: turns a recording into a graph of scalars and arrays, simplified as far as rounding allows."""
