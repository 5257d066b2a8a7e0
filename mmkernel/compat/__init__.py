"""What earlier releases stored, turned into today's forms as it is opened. Nothing else needs this room."""
