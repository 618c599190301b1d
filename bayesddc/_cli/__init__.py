"""The command line."""

from bayesddc._cli.parser import main as main
