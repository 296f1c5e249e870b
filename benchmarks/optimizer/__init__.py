"""The public decks' studies and the proxy fields, which the population and the tests run."""
