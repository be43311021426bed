"""Several long-lived states, treated as a small Markov chain whose rates are measured by splitting."""
