"""The pair histogram, and the Debye sum pair by pair."""
