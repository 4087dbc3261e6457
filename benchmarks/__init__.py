"""peerflow beside its fastest peers. docs/speed.md has the method and the current figures."""
