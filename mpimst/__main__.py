import sys

from mpimst.cli import main

sys.exit(main())
