"""Graña's Lattice ICA. Start at ``lica``: it calls ``search`` (over ``eiha``), then
``endmembers`` or ``robust``. ``memories`` has the algebra."""
