"""The iterations, side by side: the default, the paper's, and the accelerated one."""
