"""Telling networks from artefacts: ``regions`` of the head, ``signs`` measured on each component,
and the ``rules`` that weigh them. Start at ``rules``."""
