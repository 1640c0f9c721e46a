import sys

from pgradiv.cli import main

sys.exit(main())
