"""The problems, each built on demand from a seed or from public data."""
