"""The wiring of nipype nodes."""
