"""The aware variant in other worlds, and with wrong maps, wrong positions and bad links."""
