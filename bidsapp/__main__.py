"""``python -m fmrilica``."""

import sys

from fmrilica.cli import main

sys.exit(main())
