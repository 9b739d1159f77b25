"""The pages that `--report` writes, and the sections that they share.

`international`, `correlations` and `national` each render a page. They load matplotlib, which is
slow, so a run imports them only if it needs them.
"""
