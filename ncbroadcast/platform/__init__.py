"""Every call that only Linux has, each with its fall-back."""

import sys

LINUX = sys.platform == "linux"
