"""Turns a function of a batch into kernels that keep each replica in a vector lane, or in a GPU's thread.

`trace` records what one replica does as a graph of scalars, `pieces` cuts that graph where PyTorch is to call a
module, and `backends` prints and builds each piece. `plan` caches all that, and `program` chooses the path.
Nothing here knows of sampling.
"""
