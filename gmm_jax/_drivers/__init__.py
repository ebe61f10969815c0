"""The loops that call f."""
