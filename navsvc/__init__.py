"""The flight software. It runs alone and never imports the bench."""
