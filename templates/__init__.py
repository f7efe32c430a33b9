"""The reports' Jinja2, CSS and JavaScript. Start at ``participant.html.j2``."""
