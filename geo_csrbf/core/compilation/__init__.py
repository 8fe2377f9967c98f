"""What compiled loops are built from: the compiler's settings, vectors and elementary functions."""
