"""Eclipse-format decks: read once, then written again with a study's controls."""
