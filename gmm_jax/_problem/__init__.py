"""The arguments, checked: the oracle, the terms, the geometries and the options."""
