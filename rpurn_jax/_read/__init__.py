"""Reading files and frames in five stages: `bytes`, `table`, `layout`, `order` and `labels`.

A stage imports only from those before it, and from `options` and `cells`, which all share.
`read` takes observations through the stages, and `counts` takes tables of counts.
"""
