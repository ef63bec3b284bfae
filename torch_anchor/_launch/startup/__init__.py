"""A folder for ``PYTHONPATH``, from which Python runs `sitecustomize` as it starts."""
