"""FastICA, Infomax, topographic ICA and PCA on whitened voxels. Start at ``fastica``."""
