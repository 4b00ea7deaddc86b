"""The jaxvbs command."""
