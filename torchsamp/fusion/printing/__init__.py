"""The third stage: gathers the arrays of a graph into loops, orders all, and prints it as C++."""
