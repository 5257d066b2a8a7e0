"""The pairs that eval/benchmark.py times."""
