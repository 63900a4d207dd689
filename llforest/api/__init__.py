"""Each family's fitting functions, and the class that they return."""
