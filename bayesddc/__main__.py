import sys

from bayesddc._cli import main

if __name__ == "__main__":
    sys.exit(main())
