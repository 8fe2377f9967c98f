"""Accuracy and speed beside other gridders. Run from the repository: python -m benchmarks.speed"""
