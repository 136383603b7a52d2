"""The basis interface, the frame that all families share, and one file per family."""
