"""From the command's files to the outputs of an algorithm, and to styled layers."""
