"""Solving the stages from coarse to fine, and assembling the result."""
