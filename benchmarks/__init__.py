"""Our speed beside PyTorch's: `make bench`. docs/performance.md has the results."""
