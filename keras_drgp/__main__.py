"""`python -m keras_drgp` is the command line."""

import sys

from keras_drgp.cli import main

sys.exit(main())
