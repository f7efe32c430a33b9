"""This package runs the nodes of a workflow as Slurm jobs. Start at ``slurm``."""
