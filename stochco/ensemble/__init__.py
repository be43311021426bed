"""Many runs: threads, progress, results and their storage."""
