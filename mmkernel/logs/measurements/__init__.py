"""The third stage: rows become ``Measurements``, just as the plan says. Nothing is guessed here."""
