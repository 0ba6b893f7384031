"""What the methods of a fit's results do: summaries, tests, long-run effects and new data."""
