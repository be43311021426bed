"""Many runs: threads, progress, statistics and the result."""
