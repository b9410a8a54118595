import sys

from gpmpi.cli import main

sys.exit(main())
