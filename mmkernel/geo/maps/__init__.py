"""Roads and buildings from OpenStreetMap (© OpenStreetMap contributors, ODbL)."""
