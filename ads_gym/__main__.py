import sys

from ads_gym.cli import main

if __name__ == "__main__":
    sys.exit(main())
