"""Jinja2, CSS and JavaScript of the reports."""
