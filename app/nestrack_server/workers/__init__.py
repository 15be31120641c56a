"""`serve --workers N`: several processes behind one port, on one SQLite store.

A session belongs to the worker that its id hashes to, so nothing has to be agreed at run time.
`shared` is what the workers inherit, `placement` takes each request to its owner through `pipes`,
and `totals` adds their metrics up. `host.supervisor` starts them, and replaces one that dies
or hangs.
"""
