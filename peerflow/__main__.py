"""`python -m peerflow`."""

from peerflow.cli import main

main()
