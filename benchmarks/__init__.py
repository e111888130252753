"""Speed, memory and error beside other libraries. Run `python -m benchmarks --help` (Linux)."""
