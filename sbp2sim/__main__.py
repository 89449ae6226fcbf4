import sys

from sbp2sim.cli import main

sys.exit(main())
