"""`python -m parpme`."""

import sys

from parpme.cli import main

sys.exit(main())
