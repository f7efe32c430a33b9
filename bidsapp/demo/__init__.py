"""``fmrilica-demo``: ``study`` writes a simulated dataset, and ``command`` analyses it."""
