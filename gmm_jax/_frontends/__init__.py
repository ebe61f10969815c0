"""What users call: the drivers of the iteration, derivatives of its result, stored states."""
