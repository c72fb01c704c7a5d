"""The coordination methods, and their shared loop."""
