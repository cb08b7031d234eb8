"""One module for each output format. Each escapes all text for its format."""
