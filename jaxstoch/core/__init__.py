"""What every optimizer shares: the protocol, the state, and the numerical building blocks."""
