"""Turns a function of a batch into kernels that keep each replica in a vector lane, or in a GPU's threads.

The stages are `recording`, `lowering`, `printing` and `devices`. `plan` takes a function through them and caches the
result, and `program` chooses the path. Nothing here knows of sampling.
"""
