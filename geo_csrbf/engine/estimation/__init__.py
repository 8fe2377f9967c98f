"""From the points and the options to the model's parameters."""
