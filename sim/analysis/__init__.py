"""What a run shows: metrics, budgets, smoothing and the report."""
