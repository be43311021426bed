"""What every algorithm shares: the plan of a network, the state of a run, and its events."""
