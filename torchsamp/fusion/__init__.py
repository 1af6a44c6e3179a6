"""Turns a function of a batch into one kernel that keeps each replica in a vector lane.

`trace` records what one replica does as a graph of scalars, `schedule` orders that graph, `cpp` prints it, and
`backends` builds it for a device. `rolled` prints a large one as loops over the pieces that repeat.
Nothing here knows of sampling.
"""
