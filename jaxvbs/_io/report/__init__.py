"""A result as a page that a person reads."""
