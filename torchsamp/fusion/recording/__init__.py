"""The first stage: runs a function on one replica, and lists its primitive operations on tensors."""
