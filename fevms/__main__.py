"""python -m fevms."""

import sys

from fevms.cli.main import main

sys.exit(main())
