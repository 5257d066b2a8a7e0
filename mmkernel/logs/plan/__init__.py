"""The second stage: a ``Plan`` says which column is what. What the user does not state is guessed here."""
