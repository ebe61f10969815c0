"""The measurements. A module with a `main` writes the result page of its name."""
