"""What users store: the states, and the readers of earlier formats."""
