"""Compare the ways from Python to a database: python -m benchmarks --help"""
