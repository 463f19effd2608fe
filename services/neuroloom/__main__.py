"""`python -m neuroloom`."""

from neuroloom.cli.main import main

main()
