"""The geo-csrbf command."""
