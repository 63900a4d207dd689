"""The objects that users hold. They label, cache and delegate; they fit nothing."""
