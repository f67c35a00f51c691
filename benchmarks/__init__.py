"""Our speed beside that of others: `make bench`. docs/performance.md has the results."""
