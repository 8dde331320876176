"""How work runs: compiled kernels, threads, progress, and limits on time and memory."""
