"""``exp(Q t) b`` and its integral, or their discrete-time forms, with proved bounds."""
