"""The algorithms of the Processing Toolbox, one to a module."""
