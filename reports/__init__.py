"""From derivatives to pages and pictures, with no nipype. Start at ``participant`` or ``group``."""
