"""`latentda train`, from a checkout."""

import sys

from latentda.commands.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
