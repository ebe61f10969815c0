"""The state and what it holds: the bundle, the learned operator, and the steps that they give."""
