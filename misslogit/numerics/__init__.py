"""Arrays in, arrays out. Nothing here knows about frames, formulas or names. Private."""
