"""The live view of `peerflow explore`."""
