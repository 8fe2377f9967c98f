"""The description of the model, which options edit and every solver approximates."""
