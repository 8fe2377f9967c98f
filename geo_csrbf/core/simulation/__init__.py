"""Random draws from the model before it has seen any data."""
