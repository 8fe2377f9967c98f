"""Linear algebra on band and dense matrices, which runs without the GIL."""
