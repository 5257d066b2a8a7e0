"""The fourth stage: loggers' faults are mended. Each repair has a name, which switches it on or off."""
