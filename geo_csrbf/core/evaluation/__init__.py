"""Evaluating what was solved: kernel expansions, lattices, and blends of overlapping solutions."""
