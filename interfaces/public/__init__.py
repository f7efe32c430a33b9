"""The interfaces for a user's own workflow: NIfTI in, NIfTI and TSV out, by the app's own code."""
