import sys

from cepfast.cli import main

sys.exit(main())
