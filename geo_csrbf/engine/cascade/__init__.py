"""The cascade: banded tiles, level by level, for a model that has no features."""
