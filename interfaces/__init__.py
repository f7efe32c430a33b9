"""nipype nodes: each reads files, calls an algorithm or renders a page, and writes files."""
