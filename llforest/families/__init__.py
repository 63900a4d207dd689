"""One object for each family of forest, which holds all that differs between them."""
