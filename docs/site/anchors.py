"""Refuse a link to an #anchor that GitHub would not find.

MyST also accepts Sphinx's own ids, such as #fikse-s-data where GitHub has only #fikses-data.
"""

import re

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

_LINK = re.compile(r"\]\(([\w./-]+\.md)?#([^)\s]+)\)")
_log = logging.getLogger(__name__)


def _check(app: Sphinx, env: BuildEnvironment) -> None:
    for page in sorted(env.found_docs):
        file = app.srcdir / env.doc2path(page, base=False)
        for number, line in enumerate(file.read_text(encoding="utf-8").splitlines(), start=1):
            for path, anchor in _LINK.findall(line):
                target = env.path2doc((file.parent / path).resolve()) if path else page
                if anchor not in env.metadata.get(target or "", {}).get("myst_slugs", {}):
                    _log.warning("GitHub has no %s#%s", path, anchor, location=(page, number))


def setup(app: Sphinx) -> None:
    app.connect("env-check-consistency", _check)
