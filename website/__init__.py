"""The hooks with which `mkdocs build` makes the site from docs/, notebooks/ and the docstrings."""
