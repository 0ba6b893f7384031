"""The measurements that the manual quotes. Run them with ``python -m benchmarks``."""
