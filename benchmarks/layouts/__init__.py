"""Seeded survey layouts with lines, scored beside a TIN that holds the same lines."""
