"""The monitor's child processes, and the messages that pass between them."""
