"""What families are composed of: a local equation, nuisances, scores and wording."""
