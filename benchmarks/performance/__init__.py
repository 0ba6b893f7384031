"""The speed and memory benchmark, which writes docs/performance.md."""
