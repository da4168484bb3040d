"""torchl0cd beside its peers. Run `python -m benchmarks --help`."""
