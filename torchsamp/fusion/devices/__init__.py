"""The last stage: builds a printed kernel for a CPU or a GPU, and launches it."""
