"""Models that are not built: variables and guarded commands, compiled to machine code."""
